"""The `torchmix` command. Each command is a module with `add_arguments` and `run`."""
