import pytest


@pytest.fixture(params=["coincall", "derive"])
def name(request):
    return request.param
