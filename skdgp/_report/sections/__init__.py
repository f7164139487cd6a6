"""The parts of the page that follow the verdict. Each yields its paragraphs, tables and plots."""
