"""Files: captures, designs, results and configs."""
