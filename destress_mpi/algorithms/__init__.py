"""The methods, written from one agent's view: equations only, with no MPI, files or printing."""
