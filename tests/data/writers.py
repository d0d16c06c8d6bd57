"""The bytes of files in other formats than text."""

import io

import openpyxl
import xlwt


def workbook(*sheets, merged=()):
    book = openpyxl.Workbook()
    for k, rows in enumerate(sheets):
        sheet = book.create_sheet(f"run {k}")
        for cells in rows:
            sheet.append(cells)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def saved(write, *arguments, **arrays):
    write(buffer := io.BytesIO(), *arguments, **arrays)
    return buffer.getvalue()


def old_workbook(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for k, cells in enumerate(rows):
        for j, cell in enumerate(cells):
            sheet.write(k, j, cell)
    return saved(book.save)


def open_document(frame):
    return saved(lambda file: frame.to_excel(file, engine="odf", index=False))
