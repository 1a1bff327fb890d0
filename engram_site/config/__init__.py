"""What the settings are made from: the environment, the data folder, addresses, and log and date formats."""
