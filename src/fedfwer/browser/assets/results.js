// From rows of cells to each row's p-value, effect, standard error and size, just as the person said to read them.
"use strict";
/* exported TINY, checkChoices, failedLines, readResult, readResults, isBareZero, estimateOf, isInScale */

/**
 * @typedef {object} Reading How the columns of an estimate are to be read.
 * @property {string} scale "difference", "ratio", or "statistic" for a z or t that gives only the sign.
 * @property {string} errorScale Beside a ratio: whether the standard error is that of its "log" or of the "ratio".
 *
 * @typedef {object} Layout
 * @property {TableRow} header
 * @property {Partial<Record<Role, number>>} columns
 * @property {string} decimalMark
 * @property {Set<number>} failed The lines whose fit failed.
 * @property {string} zeros What a p-value of 0 is: an "underflow", or rounded to this number of decimal places.
 *
 * @typedef {Reading & Layout} Choices All that the person said of the table.
 *
 * @typedef {object} Result
 * @property {number} line
 * @property {string} name
 * @property {number} p One below 1e-308 is held as its base-10 logarithm, which is negative.
 * @property {boolean} isRoundedZero Whether `p` is only the largest p-value that rounds to 0.
 * @property {number} effect With 0 for no effect, so that a ratio is its natural logarithm.
 * @property {number} error
 * @property {number} size
 * @property {boolean} hasFailed Whether the table says that the row's fit failed, which makes it a gap.
 * @property {Partial<Record<Role, Written>>} written The row's numbers, without its gaps.
 */

const TINY = 1e-308;
const Z_95 = 1.959963984540054;
const NAME_OF_LOG_P = /log10p|phred|^(log10|lp)$|^(neg|negative|minus|m|n)?(log[2e]?|ln)p(vals?|values?)?$/;
const NAME_OF_ONE_SIDED = /(one|1)(side|tail)/;
const NAME_OF_OTHER_LEVEL = /(?<!\d)(80|90|99)(?!\d)/;

/** The columns in which tools say that a fit failed, and the cells that say so, as in the command's FAILURES. */
const FAILURES = new Map([["errcode", /^[A-Z][A-Z_]{4}/], ["converged", /^(false|f|0|no)$/i], ["converge", /^0$/]]);

/** @param {string} heading Whether it names a logarithm of a p-value, as a whole or in one of its words. */
const isLogOfP = (heading) =>
  [heading, ...heading.split(/[^\p{L}\p{N}]/u)].some((part) => NAME_OF_LOG_P.test(keyOf(part)));

/** @param {number} number Whether a standard error or a size can give a weight. */
const isInScale = (number) => number >= 1e-60 && number <= 1e60;

/** @param {Written} written Whether this is a 0 that does not show how it was rounded, as 0.000 does. */
const isBareZero = (written) => !written.digits && (written.places < 2 || written.exponent !== null);

/**
 * Refuse answers that are missing, or that do not go together.
 * @param {Choices} choices
 */
function checkChoices({ header, columns, scale, errorScale }) {
  const missing = STUDY.columns.find((column) => column.isRequired && !(column.role in columns));
  const hasInterval = "low" in columns || "high" in columns;
  const hasErrors = "error" in columns || hasInterval;
  const indices = Object.values(columns);
  const [pHeading, ...ends] = [columns.p, columns.low, columns.high].map((index) => header.cells[index ?? -1] ?? "");
  const otherLevel = ends.find((heading) => NAME_OF_OTHER_LEVEL.test(heading));
  /** @type {[unknown, string][]} */
  const faults = [
    [missing, `Choose a column for ${quoted(missing?.label ?? "")}.`],
    [new Set(indices).size < indices.length, "One column is chosen twice. Give each its own."],
    ["effect" in columns && !scale, "Say whether the effect is a ratio."],
    [STUDY.weightedBy === "errors" && !hasErrors, "Choose the standard error, or both ends of a 95% interval."],
    [hasInterval && "error" in columns, "Choose the standard error or the interval, but not both."],
    [hasInterval && !("low" in columns && "high" in columns), "Choose both ends of the interval, or neither."],
    [hasErrors && !("effect" in columns), "A standard error or an interval needs its effect. Choose that too."],
    [hasErrors && scale === "statistic", "A z or t statistic has no standard error or interval. Choose none."],
    [scale === "ratio" && "error" in columns && !errorScale, "Say what the standard error belongs to."],
    ["controls" in columns && !("size" in columns), "Beside the controls, choose the cases as the sample size."],
    [
      scale === "ratio" && STUDY.refusesRatios,
      "The study's margins are differences, so it takes no ratios. Ask the planner for a protocol with --measure.",
    ],
    [isLogOfP(pHeading), "The p-value column is named like a logarithm. Choose a column of plain p-values, from 0 to 1."],
    [
      STUDY.encoding !== "plain" && STUDY.weightedBy !== "errors" && NAME_OF_ONE_SIDED.test(keyOf(pHeading)),
      `Column ${quoted(pHeading)} is named as one-sided, but the study needs two-sided p-values. ` +
        "Give those, which are twice the smaller of p and 1 - p.",
    ],
    [
      otherLevel,
      `Column ${quoted(otherLevel ?? "")} is named like an end of an interval that is not a 95% one. ` +
        "Choose the ends of a 95% interval, or the standard error.",
    ],
  ];
  for (const [isFault, message] of faults) if (isFault) throw new Refusal(message);
}

/**
 * Return the lines whose fit failed. A column of convergence that seems to say so of most has another convention.
 * @param {TableRow} header
 * @param {TableRow[]} rows
 */
function failedLines(header, rows) {
  const keys = header.cells.map(keyOf);
  const [key, pattern] = [...FAILURES].find(([name]) => keys.includes(name)) ?? [""];
  const failed = rows.filter(({ cells }) => pattern?.test(cells[keys.indexOf(key)] ?? ""));
  return new Set(key === "errcode" || failed.length <= rows.length / 2 ? failed.map((row) => row.line) : []);
}

/**
 * Return the results of the rows below the header, by name.
 * @param {TableRow[]} rows
 * @param {Choices} choices
 */
function readResults(rows, choices) {
  /** @type {Map<string, Result>} */
  const results = new Map();
  for (const row of rows) {
    const name = row.cells[choices.columns.name ?? -1];
    if (row.line > choices.header.line) {
      const result = readResult(row, choices);
      const earlier = results.get(name);
      if (earlier) refuseRow(result, `this name is also in row ${earlier.line}. Give each hypothesis one row.`);
      results.set(name, result);
    } else if (PLACES.has(name) && row.cells.some((cell) => cell !== name && isNumber(cell))) {
      refuseRow({ line: row.line, name }, "this result is not below the header. Correct the header's row, or add one.");
    }
  }
  const body = rows.filter((row) => row.line > choices.header.line);
  checkSizes(body, choices);
  checkPoints(body, choices);
  return results;
}

/**
 * Refuse an estimate such as 1.020 among whole numbers, unless another number shows that a point is decimal.
 * @param {TableRow[]} rows
 * @param {Choices} choices
 */
function checkPoints(rows, { columns }) {
  const indices = [columns.effect, columns.error, columns.low, columns.high, columns.p];
  const numbers = rows.flatMap(({ line, cells }) => indices.map((at) => ({ line, cell: cells[at ?? -1] ?? "" })));
  const marked = numbers.filter(({ cell }) => cell.includes(".") && isNumber(cell));
  const hasWhole = numbers.some(({ cell }) => /^[-+−]?\d{2,3}$/.test(cell));
  if (hasWhole && marked.length && marked.every(({ cell }) => MAYBE_THOUSANDS.test(cell))) {
    throw new Refusal(`Row ${marked[0].line}: ${quoted(marked[0].cell)} stands among whole numbers, so its point may ` +
      "be a thousands mark. Write thousands without one, or a fraction with a fourth decimal.");
  }
}

/**
 * Refuse a size such as 1,200 or 1.200 under either decimal mark, unless another shows that the column has fractions.
 * @param {TableRow[]} rows
 * @param {Choices} choices
 */
function checkSizes(rows, { header, columns }) {
  for (const index of [columns.size, columns.controls]) {
    if (index === undefined) continue;
    const marked = rows.filter(({ cells }) => isNumber(cells[index]) && /[.,]/.test(cells[index]));
    if (marked.length && marked.every(({ cells }) => MAYBE_THOUSANDS.test(cells[index]))) {
      const [{ line, cells }] = marked;
      throw new Refusal(`Row ${line}, column ${quoted(header.cells[index])}: ${quoted(cells[index])} seems to have ` +
        "a thousands mark, since no size in the column is clearly a fraction. Write the sizes without any mark.");
    }
  }
}

/**
 * @param {TableRow} row
 * @param {Choices} choices
 * @returns {Result}
 */
function readResult({ line, lastLine, cells }, choices) {
  const { header, columns, scale } = choices;
  if (cells.length !== header.cells.length) {
    throw new Refusal(
      `Row ${line} has ${counted(cells.length, "cell")}, but the header has ${header.cells.length}. ` +
        "Check the separator and the header's row, and delete any notes below the table.",
    );
  }
  const name = cells[columns.name ?? -1];
  if (!name) throw new Refusal(`Row ${line} has no name. Fill it in, or delete the row.`);
  if (lastLine > line) {
    refuseRow({ line, name }, `a cell in quotes runs on to row ${lastLine}, and may hide other rows. ` +
      "Delete its line breaks, or a stray quotation mark.");
  }

  /** @type {(role: Role, fault: string) => never} */
  const refuseCell = (role, fault) => {
    const index = columns[role] ?? -1;
    throw new Refusal(`Row ${line}, column ${quoted(header.cells[index])}: ${quoted(cells[index])} ${fault}`);
  };
  /** @type {Result["written"]} */
  const written = {};
  const hasFailed = choices.failed.has(line);
  for (const { role } of STUDY.columns) {
    const cell = cells[columns[role] ?? -1] ?? "";
    if (role === "name" || hasFailed || STUDY.gapWords.includes(cell.toLowerCase())) continue;
    if (choices.decimalMark === "." && cell.includes(",") && MAYBE_THOUSANDS.test(cell)) {
      refuseCell(role, "has a comma before three digits, which may be a thousands mark or a decimal one. Write it as " +
        `${cell.replace(",", "")} or as ${cell.replace(",", ".")}; or, if every comma is a decimal mark, choose that.`);
    }
    const example = `0${choices.decimalMark}0123`;
    const number =
      parseNumber(cell, choices.decimalMark) ??
      refuseCell(role, `is not a plain number such as ${example}. Write the number itself, without a bound, a star ` +
        "or a thousands mark, or NA for a gap; or check the decimal mark.");
    const mayBeNegative = ["effect", "low", "high"].includes(role) && scale !== "ratio";
    if (!mayBeNegative && number.digits && /^[-−]/.test(cell)) {
      refuseCell(role, ["effect", "low", "high"].includes(role)
        ? "is negative, which a ratio cannot be. If these are differences or logarithms, say so."
        : "is negative, which it cannot be. Correct it, or choose another column.");
    }
    if (role === "p" && number.value > 1 + 1e-15) {
      refuseCell(role, "is above 1, which a p-value cannot be. Correct it, or choose another column.");
    }
    written[role] = number;
  }

  const value = (/** @type {Role} */ role) => written[role]?.value ?? NaN;
  if (value("high") < value("low")) refuseCell("high", "is below the interval's lower end. Check both columns.");
  const { effect, error } = estimateOf(value, choices, logarithm);
  const [cases, controls] = [value("size") || NaN, value("controls") || NaN];
  const size = "controls" in columns ? 4 / (1 / cases + 1 / controls) : cases;
  if (STUDY.weightedBy === "sizes" && "size" in columns && written.p && !isInScale(size)) {
    refuseRow({ line, name }, "this p-value has no sample size, which is its weight. Fill it in.");
  }
  if (STUDY.weightedBy === "errors" && effect === -Infinity && error > 0) {
    refuseCell("effect", "has no finite logarithm. Export more digits, or write NA where a fit failed.");
  }
  const pvalue = pvalueOf(written.p, choices.zeros, (fault) => refuseCell("p", fault));
  return { line, name, ...pvalue, effect, error, size, hasFailed, written };
}

/**
 * Return the effect and its standard error, on the scale where 0 is no effect.
 * @param {(role: Role) => number} value
 * @param {Reading} reading
 * @param {(number: number) => number} log
 */
function estimateOf(value, { scale, errorScale }, log) {
  const isRatio = scale === "ratio";
  let error = isRatio && errorScale === "ratio" ? value("error") / value("effect") : value("error");
  if (Number.isNaN(error)) {
    error = (isRatio ? log(value("high") / value("low")) : value("high") - value("low")) / (2 * Z_95);
  }
  return { effect: isRatio ? log(value("effect")) : value("effect"), error: error > 0 && error < Infinity ? error : NaN };
}

/**
 * @param {Written | undefined} written
 * @param {string} zeros
 * @param {(fault: string) => never} refuse
 */
function pvalueOf(written, zeros, refuse) {
  if (!written) return { p: NaN, isRoundedZero: false };
  const { value, digits, places, exponent } = written;
  if (value >= TINY) return { p: Math.min(value, 1), isRoundedZero: false };
  if (digits) {
    const p = Math.log10(Number(`0.${digits}`)) + (digits.length - places) + (exponent ?? 0);
    return p < -1e15 ? refuse("is too small to be a computed p-value. Correct it.") : { p, isRoundedZero: false };
  }
  const rounding = isBareZero(written) ? zeros : String(places);
  if (rounding === "underflow" || STUDY.weightedBy === "errors") return { p: TINY, isRoundedZero: false };
  if (!rounding) refuse("cannot be an exact p-value. Say what a p-value of 0 stands for.");
  return { p: Math.max(Number(`5e-${Number(rounding) + 1}`), TINY), isRoundedZero: true };
}
