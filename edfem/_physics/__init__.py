"""The equations of the model, as UFL expressions."""
