"""Readers of users' files: tables, recordings and meshes."""
