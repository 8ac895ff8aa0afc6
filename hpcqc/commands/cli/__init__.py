"""The command line. Each command reads its arguments, calls the public function of its name, and prints."""
