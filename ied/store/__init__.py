"""What a station keeps in its `data_dir`."""
