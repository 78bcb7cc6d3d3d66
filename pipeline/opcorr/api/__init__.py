"""What the commands do, each as one Python call."""
