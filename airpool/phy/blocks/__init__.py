"""The public faces of the radio blocks. They check what the kernels would trust."""
