"""What is simulated: immutable, validated, in SI units."""
