"""OFDM, QAM, the LDPC code and preambles."""
