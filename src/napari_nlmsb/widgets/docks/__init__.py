"""The docks that the manifest names. The parts that they share are one folder up."""
