"""The paper's method. It may import anything below the other conditionings."""
