"""The block sweep: schedule, memory plan, resident residuals, checkpoints."""
