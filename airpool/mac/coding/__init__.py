"""Source coding: what is sent, apart from how a link sends it."""
