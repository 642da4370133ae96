"""What is drawn on a viewer's canvas, and outlives the docks."""
