from pydicom.datadict import DicomDictionary

from gmctf_node.archive.index.attributes import BY_KEYWORD, SEQUENCES


def test_the_indexed_attributes_are_as_in_the_standards_dictionary():
    nested = [each for sequence in SEQUENCES for each in (sequence.attribute, *sequence.children)]
    for attribute in [*BY_KEYWORD.values(), *nested]:
        vr, multiplicity, *_, keyword = DicomDictionary[attribute.tag]
        assert (attribute.keyword, attribute.vr) == (keyword, vr)
        assert attribute.is_multivalued == (multiplicity != "1"), keyword
