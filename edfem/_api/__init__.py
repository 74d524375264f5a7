"""The tasks that users ask for, wired together from the layers."""
