import paper
import pytest


@pytest.mark.parametrize(
    ("table", "alpha"), [(table, alpha) for table in (1, 2, 3) for alpha in paper.table_alphas(table)]
)
def test_the_tables_to_their_printed_digits(table, alpha):
    for cells, *errors in paper.table_rows(table, alpha, (32, 64, 128)):
        for ours, printed in zip(errors, paper.printed_row(table, alpha, cells), strict=True):
            assert paper.units_apart(ours, printed) <= 1, (cells, ours, printed)
