"""Sources and sinks of solutes, within the tissue."""
