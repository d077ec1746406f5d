"""What bad nodes cost the honest ones."""
