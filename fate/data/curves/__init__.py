"""From whatever holds the curves to values, an observed mask and a grid."""
