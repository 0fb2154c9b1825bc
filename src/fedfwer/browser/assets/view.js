// Putting things on the screen. Everything goes in as text, and never as markup.
"use strict";
/* exported element, field, fillTable, showRawRows, showResults, showReportRows, showOverview */

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
const field = (id) => /** @type {HTMLInputElement} */ (element(id));

/**
 * @param {string} tag
 * @param {string} text
 */
function withText(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

/**
 * @param {string} id
 * @param {string[]} headings
 * @param {string[][]} rows
 */
function fillTable(id, headings, rows) {
  const [head, body] = [document.createElement("thead"), document.createElement("tbody")];
  head.insertRow().append(...headings.map((text) => withText("th", text)));
  for (const cells of rows) {
    body.appendChild(document.createElement("tr")).append(...cells.map((text) => withText("td", text)));
  }
  element(id).replaceChildren(head, body);
}

/** @param {number} number */
const brief = (number) => (Number.isNaN(number) ? "gap" : String(Number(number.toPrecision(5))));

/**
 * @param {number} p
 * @param {(number: number) => string} show
 */
const pvalueText = (p, show) => (p < 0 ? `10^${show(p)}` : show(p));

/**
 * Show rows as they were split, while the columns have no meaning yet.
 * @param {TableRow} header
 * @param {TableRow[]} rows
 */
function showRawRows(header, rows) {
  element("preview-title").textContent = "The first rows, as written";
  fillTable("preview", ["Row", ...header.cells], rows.map(({ line, cells }) => [String(line), ...cells]));
}

/**
 * @param {Result[]} results
 * @param {Choices} choices
 */
function showResults(results, { columns, scale }) {
  const isRatio = scale === "ratio";
  const sides = isRatio ? ["below 1", "exactly 1", "above 1"] : ["negative", "zero", "positive"];
  /** @type {[boolean, string, (result: Result) => string][]} */
  const all = [
    [true, "Row", ({ line }) => String(line)],
    [true, "Hypothesis", ({ name }) => (PLACES.has(name) ? name : `${name} (not in the study)`)],
    ["p" in columns, "P-value", ({ p }) => pvalueText(p, brief)],
    [isRatio, "Ratio", ({ written }) => brief(written.effect?.value ?? NaN)],
    ["effect" in columns, isRatio ? "Its log" : "Effect", ({ effect }) => brief(effect)],
    ["effect" in columns, "Direction", ({ effect }) => sides[Math.sign(effect) + 1] ?? "gap"],
    ["error" in columns || "low" in columns, isRatio ? "SE of log" : "SE", ({ error }) => brief(error)],
    ["size" in columns, "Size", ({ size }) => brief(size)],
  ];
  const shown = all.filter(([isShown]) => isShown);
  element("preview-title").textContent = "The first rows, as understood";
  fillTable("preview", shown.map((each) => each[1]), results.map((result) => shown.map((each) => each[2](result))));
}

/** @type {Record<string, string>} */
const HEADINGS = {
  cells: "Cell",
  pvalues: STUDY.encoding === "one-sided" ? "One-sided p-value" : "P-value",
  signs: "Sign",
  classes: "Class of the weight",
  effects: "Effect (of a ratio, its logarithm)",
  standard_errors: "Standard error",
  sizes: "Size",
};

/**
 * Return one value of a report with every digit that leaves, and what it stands for.
 * @param {string} array
 * @param {number} value
 * @param {Site} site
 */
function valueText(array, value, site) {
  if (array === "cells") return `${value}: ${site.cells?.meanings[value - 1]}`;
  if (array === "signs") return ["negative", "none", "positive"][value + 1];
  if (array === "pvalues") return pvalueText(value, String);
  if (array !== "classes") return Number.isNaN(value) ? "not known" : String(value);
  if (STUDY.weightedBy === "sizes") return `${value}: size from ${2 ** value} to ${2 ** (value + 1)}`;
  const [low, high] = [value + 1, value].map((power) => (2 ** (-power / 2)).toPrecision(3));
  return `${value}: standard error from ${low} to ${high}`;
}

/**
 * @param {SiteReport} report
 * @param {number} row
 */
function isGapIn({ arrays }, row) {
  return arrays.cells ? arrays.cells[row] === 0 : Number.isNaN((arrays.pvalues ?? arrays.effects)[row]);
}

/**
 * Show the report's rows from `start` up to `end`.
 * @param {Draft} draft
 * @param {number} start
 * @param {number} end
 */
function showReportRows({ report, site, byName }, start, end) {
  const names = Object.keys(report.arrays);
  const rows = report.places.slice(start, end).map((place, offset) => {
    const [name, row] = [STUDY.names[place], start + offset];
    if (!isGapIn(report, row)) return [name, ...names.map((array) => valueText(array, report.arrays[array][row], site))];
    return [name, byName.has(name) ? "gap: no result" : "gap: not in the table", ...names.slice(1).fill("")];
  });
  fillTable("rows", ["Hypothesis", ...names.map((name) => HEADINGS[name])], rows);
  element("pager").hidden = rows.length === report.places.length;
  element("range").textContent = `${start + 1} to ${start + rows.length} of ${report.places.length} rows`;
}

/** @param {Draft} draft */
function showOverview({ report, site, byName, request, warnings }) {
  const nGaps = report.places.filter((_, row) => isGapIn(report, row)).length;
  const unmatched = [...byName.keys()].filter((name) => !PLACES.has(name));
  const facts = {
    Site: site.name,
    Report: request ? `Second report, for request ${request.checksum}` : "First report",
    Protocol: STUDY.fingerprint,
    Checksum: report.checksum,
    Discloses: request ? `The values below. ${element("request-count").textContent}` : site.discloses,
    Rows: `${counted(report.places.length, "hypothesis", "hypotheses")}, with ${counted(nGaps, "gap")}. ` +
      "The centre sees where any gaps are.",
    Unmatched: unmatched.length
      ? `${counted(unmatched.length, "name")} in the table but not in the study, left out: ${unmatched.join(", ")}`
      : "None: every name in the table is in the study.",
  };
  const entries = Object.entries(facts).flatMap(([label, text]) => [withText("dt", label), withText("dd", text)]);
  element("facts").replaceChildren(...entries);
  element("warning-list").replaceChildren(...warnings.map((text) => withText("li", text)));
  element("warnings").hidden = !warnings.length;
}
