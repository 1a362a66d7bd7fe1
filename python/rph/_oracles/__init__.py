"""What solves single scenarios for the Rust master."""
