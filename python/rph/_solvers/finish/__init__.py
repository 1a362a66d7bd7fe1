"""From a method's last numbers to a result: polishing, judging, verifying and diagnosing."""
