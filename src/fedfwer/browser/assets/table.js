// From a file or pasted text to rows of cells. What is suggested here is shown to the person, who confirms it.
"use strict";
/* exported textOf, splitRows, suggestLayout, suggestDecimalMark, suggestColumn, keyOf */

/**
 * A row that is not empty. Lines are numbered as in an editor.
 * @typedef {{line: number, lastLine: number, cells: string[]}} TableRow
 */

const MOST_BYTES = 50e6;
const SEPARATORS = ["\t", ";", "|", ",", " "];

/**
 * Return a file's text, which is UTF-16 after a byte-order mark, or else UTF-8, or else Windows-1252.
 * @param {File} file
 */
async function textOf(file) {
  if (file.size > MOST_BYTES) {
    throw new Refusal(`${quoted(file.name)} is over 50 MB. Keep only the study's rows and columns.`);
  }
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.subarray(0, 2).join()] ?? "utf-8";
  if (encoding === "utf-8" && bytes.includes(0)) {
    throw new Refusal(`${quoted(file.name)} is not a text file. Save it as CSV, or copy its cells and paste them.`);
  }
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

/**
 * Return a cell as fedfwer compares names: trimmed, in Unicode's composed form, and without invisible differences.
 * @param {string} cell
 */
function cleaned(cell) {
  return cell.replace(/[\u200b\ufeff]/g, "").replace(/[\u00a0\u202f]/g, " ").normalize("NFC").trim();
}

/**
 * Split text into rows. A cell in double quotes may hold the separator, a line break, or a doubled quote.
 * @param {string} text
 * @param {string} separator A space stands for any run of spaces.
 * @returns {TableRow[]}
 */
function splitRows(text, separator) {
  let rest = `${text.replace(/\r\n?/g, "\n")}\n`;
  if (separator === " ") rest = rest.replace(/[ \t]+/g, " ").replace(/ ?\n ?/g, "\n").replace(/^ /, "");
  const ends = `${separator}\n`;
  const cellPattern = new RegExp(`(?: *"([^"]*(?:""[^"]*)*)" *?|([^${ends}]*))([${ends}])`, "gy");
  const rows = [];
  let line = 1;
  let row = { line, cells: /** @type {string[]} */ ([]) };
  for (const [whole, inQuotes, bare, end] of rest.matchAll(cellPattern)) {
    row.cells.push(cleaned(bare ?? inQuotes.replaceAll('""', '"')));
    line += whole.split("\n").length - 1;
    if (end === "\n") {
      if (row.cells.some(Boolean)) rows.push({ ...row, lastLine: line - 1 });
      row = { line, cells: [] };
    }
  }
  return rows;
}

/**
 * Suggest the separator that gives most of the first rows one width, and their header.
 * @param {string} text
 */
function suggestLayout(text) {
  let separator = SEPARATORS[0];
  let body = /** @type {TableRow[]} */ ([]);
  for (const candidate of SEPARATORS) {
    const rows = splitRows(text.slice(0, 100_000), candidate).slice(0, 60);
    for (const width of new Set(rows.map((row) => row.cells.length))) {
      const alike = rows.filter((row) => row.cells.length === width);
      if (width > 1 && alike.length > body.length && alike.some((row) => row.cells.some(isNumber))) {
        [separator, body] = [candidate, alike];
      }
    }
  }
  const firstResult = body.findIndex(({ cells }) => cells.slice(1).some(isNumber) || PLACES.has(cells[0]));
  const above = body.slice(0, Math.max(firstResult, 1));
  const header = above.reverse().find(({ cells }) => cells.filter(Boolean).length > 1) ?? body[0];
  return { separator, headerLine: header?.line ?? 1 };
}

/**
 * Suggest the decimal mark of these cells. A comma that may group thousands is no evidence.
 * @param {string[]} cells
 */
function suggestDecimalMark(cells) {
  const points = cells.filter((cell) => cell.includes(".") && isNumber(cell));
  const commas = cells.filter((cell) => cell.includes(",") && isNumber(cell) && !MAYBE_THOUSANDS.test(cell));
  return commas.length > points.length ? "," : ".";
}

/**
 * Return a heading as it is compared, so that "P.Value" and "p_value" are alike.
 * @param {string} heading
 */
function keyOf(heading) {
  return heading.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");
}

/**
 * Return the only column that has one of these names, or -1.
 * @param {string[]} headings
 * @param {string[]} usualNames
 */
function suggestColumn(headings, usualNames) {
  const found = headings.flatMap((heading, index) => (usualNames.includes(keyOf(heading)) ? [index] : []));
  return found.length === 1 ? found[0] : -1;
}
