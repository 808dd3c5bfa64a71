from tests.support.instances import updated
from tests.transfer_syntax.packing import EXPLICIT, encoded, grouping_of


def sequences(datasets, syntax=EXPLICIT, *, dynamic=True):
    """The positions in `datasets` of the members of each dynamic, or else static, plan."""
    position = {dataset.SOPInstanceUID: index for index, dataset in enumerate(datasets)}
    return sorted(
        [position[record.sop_instance_uid] for record in plan.members]
        for plan in grouping_of(encoded(datasets, syntax)).sequences
        if plan.dynamic == dynamic
    )


def with_values(datasets, keyword, values):
    return [updated(one, {keyword: value}) for one, value in zip(datasets, values, strict=True)]
