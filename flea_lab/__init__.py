"""Research tools: simulated patients, studies, comparison methods and statistics."""
