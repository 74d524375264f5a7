"""The protocol of an experiment: when things switch, and how fast they change in between."""
