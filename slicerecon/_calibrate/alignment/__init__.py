"""Where the axis and the views stand: the centre, roll, middle row, direction and shifts."""
