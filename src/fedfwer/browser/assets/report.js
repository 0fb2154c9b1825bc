// From a site's results to its report, which is all that leaves. docs/formats.md in fedfwer specifies every step.
"use strict";
/* exported testedOf, cellBySize, makeReport */

/**
 * What the study's test reads of a result.
 * @typedef {object} Tested
 * @property {boolean} isGap
 * @property {number} value What is cut into cells: the p-value, or under inverse variance minus the size of z.
 * @property {number} sign
 *
 * @typedef {object} SiteReport
 * @property {number[]} places The hypotheses that its rows stand for.
 * @property {Record<string, number[]>} arrays In the order of the file.
 * @property {string} checksum
 * @property {string} text The file.
 */

const GAP = { isGap: true, value: NaN, sign: 0 };

/** @param {number} p Half of a p-value, which may be held as its base-10 logarithm. */
function halved(p) {
  if (p >= 2 * TINY) return p / 2;
  return (p < 0 ? p * Math.LN10 : Math.log(p)) / Math.LN10 - 0.3010299956639812;
}

/**
 * @param {Result | undefined} result
 * @returns {Tested}
 */
function testedOf(result) {
  if (!result) return GAP;
  const { name, p, effect, error, isRoundedZero } = result;
  if (STUDY.weightedBy === "errors") {
    if (!(isInScale(error) && Math.abs(effect) <= 1e60 * error)) return GAP;
    const beyond = effect - (STUDY.margins?.[PLACES.get(name) ?? -1] ?? 0);
    return { isGap: false, value: -Math.abs(beyond / error), sign: Math.sign(beyond) };
  }
  if (Number.isNaN(p)) return GAP;
  const sign = Math.sign(effect) || 0;
  switch (STUDY.encoding) {
    case "one-sided": {
      // A result without a sign becomes 1, and so does one with the wrong sign whose p-value is only a bound.
      const isUnknown = sign === 0 || isRoundedZero || p === 1;
      const otherwise = isUnknown ? 1 : 1 - Math.max(p, 0) / 2;
      return { isGap: false, value: sign === STUDY.side ? halved(p) : otherwise, sign };
    }
    case "mirrored":
      // An effect of 0 or a p-value of 1 is a z of 0.
      if (Number.isNaN(effect) && p < 1 && STUDY.needsEverySign) return GAP;
      return sign === 0 || p === 1 ? { isGap: false, value: 1, sign: 0 } : { isGap: false, value: p, sign };
    default:
      return { isGap: false, value: p, sign };
  }
}

/**
 * Return 1 plus the number of edges that a value is above. Under mirrored cells that is the cell of a positive z.
 * @param {number} value
 * @param {Cells} cells
 */
function cellBySize(value, { edges }) {
  let [low, high] = [0, edges.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (value > edges[middle]) low = middle + 1;
    else high = middle;
  }
  return low + 1;
}

/** @param {number} number The base-2 logarithm of a double, rounded down, which is its exponent. */
function exponentOf(number) {
  const view = new DataView(new ArrayBuffer(8));
  view.setFloat64(0, number);
  return (view.getUint16(0) >> 4) - 1023;
}

/**
 * Return the arrays of a first report in cells. A gap is 0 in each.
 * @param {(Result | undefined)[]} results One for each hypothesis of the family.
 * @param {Site} site
 * @param {Cells} cells
 */
function inCells(results, site, cells) {
  const tested = results.map(testedOf);
  const coins = atob(site.coins);
  const isMirrored = STUDY.encoding === "mirrored" && !STUDY.withholdsSigns;
  /** @type {Record<string, number[]>} */
  const arrays = {};
  arrays.cells = tested.map(({ isGap, value, sign }, place) => {
    if (isGap) return 0;
    const cell = cellBySize(value, cells);
    const isNegative = sign < 0 || (sign === 0 && (coins.charCodeAt(place >> 3) & (128 >> place % 8)) !== 0);
    return isMirrored && isNegative ? cells.count + 1 - cell : cell;
  });
  if (STUDY.encoding === "discrete" && !STUDY.withholdsSigns) arrays.signs = tested.map((each) => each.sign);
  if (STUDY.weightedBy) {
    arrays.classes = results.map((result, place) => {
      if (!result || tested[place].isGap) return 0;
      if (STUDY.weightedBy === "errors") return exponentOf(1 / (result.error * result.error));
      return exponentOf(result.size || (site.size ?? NaN));
    });
  }
  return arrays;
}

/**
 * Return the arrays of a full or a second report. The estimates go only as far as the person chose their columns.
 * @param {(Result | undefined)[]} results
 * @param {Site} site
 * @param {Choices} choices
 * @param {boolean} sendsEstimates
 */
function inFull(results, site, { columns, scale }, sendsEstimates) {
  const tested = results.map(testedOf);
  const reported = (/** @type {(result: Result) => number} */ pick) =>
    results.map((result, row) => (result && !tested[row].isGap && Number.isFinite(pick(result)) ? pick(result) : NaN));
  /** @type {Record<string, number[]>} */
  const arrays = {};
  if (STUDY.weightedBy !== "errors") {
    arrays.pvalues = tested.map((each) => each.value);
    if (STUDY.encoding === "discrete" || STUDY.encoding === "mirrored") arrays.signs = tested.map((each) => each.sign);
  }
  if (!sendsEstimates) return arrays;
  if ("effect" in columns && scale !== "statistic") arrays.effects = reported((result) => result.effect);
  if ("error" in columns || "low" in columns) arrays.standard_errors = reported((result) => result.error);
  if ("size" in columns) arrays.sizes = reported((result) => result.size);
  else if (site.size !== null) arrays.sizes = reported(() => site.size ?? NaN);
  return arrays;
}

/**
 * Return an array as the checksum covers it: little-endian, with 0 for a gap and for -0.
 * @param {string} name
 * @param {number[]} values
 * @param {number} nCells
 */
function bytesOf(name, values, nCells) {
  const width = { cells: nCells < 256 ? 1 : 2, signs: 1, classes: 2 }[name] ?? 8;
  const view = new DataView(new ArrayBuffer(width * values.length));
  values.forEach((value, row) => {
    if (width === 1) view.setInt8(row, value);
    else if (width === 2) view.setInt16(2 * row, value, true);
    else view.setFloat64(8 * row, value || 0, true);
  });
  return view.buffer;
}

/**
 * Return the first report, or the one that answers a request.
 * @param {Map<string, Result>} byName
 * @param {Site} site
 * @param {Choices} choices
 * @param {CentreRequest | null} request
 * @returns {Promise<SiteReport>}
 */
async function makeReport(byName, site, choices, request) {
  const places = request?.places ?? [...STUDY.names.keys()];
  const results = places.map((place) => byName.get(STUDY.names[place]));
  const cells = request ? null : site.cells;
  const arrays = cells
    ? inCells(results, site, cells)
    : inFull(results, site, choices, Boolean(request || STUDY.weightedBy));

  const extras = Object.keys(arrays).filter((name) => name !== "cells" && name !== "pvalues");
  let version = request || extras.length ? 2 : 1;
  if ((STUDY.weightedBy && !request) || STUDY.weightedBy === "errors") version = 3;
  const lines = ["fedfwer-report", version, STUDY.fingerprint, site.name, cells?.count ?? 0];
  if (version > 1) lines.push(request?.checksum ?? "", extras.join(","));
  const buffers = Object.entries(arrays).map(([name, values]) => bytesOf(name, values, cells?.count ?? 0));
  const checksum = await sha256(lines, buffers);

  const fields = {
    format: "fedfwer-report",
    version,
    fingerprint: STUDY.fingerprint,
    site: site.name,
    n_cells: cells?.count ?? null,
    checksum,
    ...(request && { request: request.checksum }),
    ...arrays, // JSON writes NaN as null.
    ...(cells && { cells: arrays.cells.map((cell) => cell || null) }),
  };
  const text = Object.entries(fields).map(([name, value]) => `  "${name}": ${JSON.stringify(value)}`);
  return { places, arrays, checksum, text: `{\n${text.join(",\n")}\n}\n` };
}
