"""How a mission is kept in a state folder, and brought back from it."""
