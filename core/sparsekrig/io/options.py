"""What a user may say about a file, where its content leaves doubt."""

from typing import Literal

from pydantic import Field

from sparsekrig.schema import Schema


class ReadOptions(Schema):
    """How to read a file. Whatever is left out is found from its content."""

    delimiter: str | None = Field(None, pattern=r"^[\t !#-/:-@\\^_|~]$", description="A space: any blanks.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    encoding: str | None = Field(None, max_length=40, description='Such as "cp1250".')
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(None, description="Of dates such as 01/02/2024.")
    sheet: str | None = Field(None, max_length=200, description="The name of a workbook's sheet.")
