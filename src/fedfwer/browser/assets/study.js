// What fedfwer worked out from the protocol when it wrote this page, and the few helpers that every script uses.
// The scripts share one scope. Throughout, NaN stands for a gap: a number that the site does not have.
"use strict";
/* exported STUDY, PLACES, Refusal, refuseRow, quoted, counted, sha256 */

/**
 * How a site's results are cut into cells. A value is in cell 1 plus the number of `edges` that it is above.
 * That value is the p-value, or under inverse variance minus the size of z.
 * @typedef {object} Cells
 * @property {number} count
 * @property {number[]} edges
 * @property {string[]} meanings Each cell in words.
 *
 * @typedef {object} Site
 * @property {string} name
 * @property {Cells | null} cells Null if the first report is a full one.
 * @property {string} coins In Base64, a bit for each hypothesis, which gives a z of exactly 0 its side.
 * @property {number | null} size The protocol's sample size, for a weighted test's table that has none.
 * @property {string} discloses What the first report holds, in words.
 *
 * @typedef {"name" | "p" | "effect" | "error" | "low" | "high" | "size" | "controls"} Role
 *
 * @typedef {object} Study
 * @property {string} fingerprint
 * @property {string[]} names The family of hypotheses, in the order of a report.
 * @property {Site[]} sites
 * @property {"plain" | "one-sided" | "discrete" | "mirrored"} encoding What is done with an effect's sign.
 * @property {1 | -1} side The sign that a one-sided study looks for.
 * @property {"errors" | "sizes" | null} weightedBy What weights each row, under a weighted test.
 * @property {boolean} withholdsSigns Whether a first report hides the signs.
 * @property {boolean} needsEverySign Whether a p-value without an effect is a gap.
 * @property {boolean} needsUniformNull Whether the p-values of a discrete test break the guarantee.
 * @property {boolean} isModelAware Whether gaps and inexact p-values are refused.
 * @property {number[] | null} margins Each effect's null value, if not 0.
 * @property {boolean} refusesRatios Whether those margins are differences.
 * @property {{cut: number, z: number, fewest: number}[]} filters Where a table may have been cut by significance.
 * @property {{hypotheses: number, requests: number} | null} followUp The limits of the second round.
 * @property {{role: Role, label: string, isRequired: boolean, usualNames: string[]}[]} columns
 * @property {string[]} gapWords How a gap may be written, in lower case.
 */

/** @type {Study} */
const STUDY = JSON.parse(document.getElementById("study")?.textContent ?? "");

/** Each hypothesis's place in the family, from 0. */
const PLACES = new Map(STUDY.names.map((name, place) => [name, place]));

/** Input that the page will not use. The message is for the person, and ends with what to do. */
class Refusal extends Error {}

/**
 * @param {{line: number, name: string}} row
 * @param {string} message
 * @returns {never}
 */
function refuseRow(row, message) {
  throw new Refusal(`Row ${row.line}, ${quoted(row.name)}: ${message}`);
}

/** @param {string} text */
function quoted(text) {
  return `“${text.length > 60 ? `${text.slice(0, 60)}…` : text}”`;
}

/**
 * @param {number} count
 * @param {string} one
 */
function counted(count, one, many = `${one}s`) {
  return `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
}

/**
 * Return the SHA-256 of these lines, each ended by a line feed, and then of these bytes.
 * @param {(string | number)[]} lines
 * @param {ArrayBuffer[]} buffers
 */
async function sha256(lines, buffers = []) {
  const bytes = await new Blob([`${lines.join("\n")}\n`, ...buffers]).arrayBuffer();
  const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
  return Array.from(digest, (byte) => byte.toString(16).padStart(2, "0")).join("");
}
