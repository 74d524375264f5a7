"""The quickest paths through a mesh of simplices."""
