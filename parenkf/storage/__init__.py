"""Where members are kept: files, checkpoints and users' arrays; and the output folder."""
