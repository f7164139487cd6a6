"""The output layer sees every run. It may import anything below the other conditionings."""
