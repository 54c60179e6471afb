"""The running node and the command line. Internal: programs use `replicad.client`."""
