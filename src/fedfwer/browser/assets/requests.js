// The centre's request for the second round, and this browser's record of what the site has saved.
"use strict";
/* exported readRequest, countAgainstLimits, recordAnswer, recordFirstReport, recordWarnings */

/**
 * @typedef {object} CentreRequest
 * @property {string} checksum
 * @property {number[]} places The hypotheses that it asks for, from 0.
 *
 * @typedef {object} SiteRecord It holds no result.
 * @property {CentreRequest[]} answered
 * @property {string} [first] The checksum of the first report that was saved last.
 */

/**
 * Return the request in a file's text, if the protocol allows it.
 * @param {string} text
 * @returns {Promise<CentreRequest>}
 */
async function readRequest(text) {
  const { format, version, fingerprint, checksum, positions, hypotheses } = parseJson(text) ?? {};
  if (format !== "fedfwer-request" || version !== 1 || !Array.isArray(positions) || !Array.isArray(hypotheses)) {
    throw new Refusal("This file is not a request. Open the .json file that the centre sent for the second round.");
  }
  const entries = positions.map((position, row) => `${position}\t${hypotheses[row]}`);
  const isWhole = positions.length === hypotheses.length && positions.every(Number.isInteger);
  if (!isWhole || checksum !== (await sha256([format, version, fingerprint, ...entries]))) {
    throw new Refusal("The request was altered after it was made: its checksum does not match. Ask for it again.");
  }
  if (fingerprint !== STUDY.fingerprint) {
    throw new Refusal(`The request is for another protocol (${String(fingerprint).slice(0, 12)}, not ` +
      `${STUDY.fingerprint.slice(0, 12)}). Ask the centre for this one's.`);
  }
  const most = STUDY.followUp?.hypotheses ?? 0;
  if (positions.length > most) {
    throw new Refusal(`The request asks for ${counted(positions.length, "hypothesis", "hypotheses")}, but the ` +
      `protocol allows ${most}. Ask the centre for a shorter list.`);
  }
  const places = positions.map((position) => position - 1);
  if (!places.every((place, row) => PLACES.get(hypotheses[row]) === place && place > (places[row - 1] ?? -1))) {
    throw new Refusal("The request lists names that are not at their places in the study. Ask for it again.");
  }
  return { checksum, places };
}

/** @param {string} text */
function parseJson(text) {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}

/** @type {Map<string, string>} The records that the browser would not store. They end with this page. */
const UNSTORED = new Map();

/** @param {Site} site */
const recordKey = (site) => `fedfwer ${STUDY.fingerprint} ${site.name}`;

/**
 * @param {Site} site
 * @returns {SiteRecord}
 */
function recordOf(site) {
  let text = UNSTORED.get(recordKey(site)) ?? null;
  try {
    text ??= localStorage.getItem(recordKey(site));
  } catch {
    // The browser allows no storage, and recordWarnings says so.
  }
  const record = text === null ? { answered: [] } : parseJson(text);
  const isEntry = (/** @type {CentreRequest | null} */ entry) => Array.isArray(entry?.places);
  if (!Array.isArray(record?.answered) || !record.answered.every(isEntry)) {
    throw new Refusal("This browser's record of the answered requests is damaged. Check the site's own copies of " +
      "its earlier answers, and then clear the browser's data for local files.");
  }
  return record;
}

/**
 * @param {Site} site
 * @param {SiteRecord} record
 */
function store(site, record) {
  try {
    localStorage.setItem(recordKey(site), JSON.stringify(record));
    UNSTORED.delete(recordKey(site));
  } catch {
    UNSTORED.set(recordKey(site), JSON.stringify(record));
  }
}

/**
 * Return what the site will have answered with this request, or refuse one that passes the protocol's limits.
 * @param {Site} site
 * @param {CentreRequest} request
 */
function countAgainstLimits(site, request) {
  const limits = STUDY.followUp ?? { hypotheses: 0, requests: 0 };
  const others = recordOf(site).answered.filter(({ checksum }) => checksum !== request.checksum);
  const remedy = "Ask the centre for an earlier request, or for a new protocol.";
  if (others.length >= limits.requests) {
    throw new Refusal(`Site ${site.name} has already answered ${counted(others.length, "other request")}, and the ` +
      `protocol allows no more, since repeated ones would disclose the whole table. ${remedy}`);
  }
  const answered = [...others, request];
  const nHypotheses = new Set(answered.flatMap(({ places }) => places)).size;
  if (nHypotheses > limits.hypotheses) {
    throw new Refusal(`With its earlier answers, site ${site.name} would disclose ${nHypotheses} hypotheses, but the ` +
      `protocol allows ${limits.hypotheses} in all. ${remedy}`);
  }
  return { answered, nHypotheses, limits };
}

/**
 * Put a request on record before its answer is saved. Another tab may have answered one meanwhile, so count again.
 * @param {Site} site
 * @param {CentreRequest} request
 */
function recordAnswer(site, request) {
  store(site, { ...recordOf(site), answered: countAgainstLimits(site, request).answered });
}

/**
 * @param {Site} site
 * @param {string} checksum
 */
function recordFirstReport(site, checksum) {
  store(site, { ...recordOf(site), first: checksum });
}

/**
 * Return what the record says against a second report.
 * @param {Site} site
 * @param {string} first The checksum of the first report that the table gives now.
 */
function recordWarnings(site, first) {
  const saved = recordOf(site).first;
  if (!saved) {
    return ["This browser has no record of the site's first report, so it may not know of earlier answers either. " +
      "Check the site's own copies: the limits hold for all its answers together."];
  }
  const warnings = saved === first ? [] : ["The table or your choices differ from those of the first report that " +
    "was saved here. The centre refuses an answer that contradicts the first report."];
  if (UNSTORED.has(recordKey(site))) {
    warnings.push("This browser stores nothing, so it will forget this answer. Keep a copy, and count by hand.");
  }
  return warnings;
}
