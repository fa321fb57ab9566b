"""Users' own schemes and channels: loading their code, and telling when it has changed."""
