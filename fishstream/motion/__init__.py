"""How a camera turns, and the turn that undoes it. No I/O."""
