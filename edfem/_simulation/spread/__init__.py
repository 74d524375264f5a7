"""A front over a large tissue: the full model launches it, and plane waves carry it on."""
