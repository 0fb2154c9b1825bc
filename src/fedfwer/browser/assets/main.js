// The steps of the page. Any change withdraws the report, so that only what the person confirmed can be saved.
"use strict";

/**
 * A report that is on the screen, with what it was made from.
 * @typedef {object} Draft
 * @property {SiteReport} report
 * @property {Site} site
 * @property {Map<string, Result>} byName
 * @property {CentreRequest | null} request
 * @property {string[]} warnings
 */

const PREVIEW_ROWS = 10;
const ROWS_AT_ONCE = 500;

/** @type {Record<string, string>} The question about a column, which must be answered anew for another column. */
const FURTHER_QUESTIONS = { effect: "scale", error: "error-scale", p: "zeros" };

const state = {
  text: "",
  rows: /** @type {TableRow[]} */ ([]),
  request: /** @type {CentreRequest | null} */ (null),
  draft: /** @type {Draft | null} */ (null),
  isMarkChosen: false, // Until the person chooses a decimal mark, it follows the chosen columns.
  firstRowShown: 0,
  // These counts let a slow step notice that a later one has overtaken it.
  nTables: 0,
  nChanges: 0,
};

/**
 * Run a step, and show why it failed in the element with this id.
 * @param {string} id
 * @param {() => unknown} step
 */
async function attempt(id, step) {
  element(id).textContent = "";
  try {
    await step();
  } catch (error) {
    const isRefusal = error instanceof Refusal;
    element(id).textContent = isRefusal ? error.message : `This step failed (${error}). Try again, or tell the planner.`;
    if (document.activeElement instanceof HTMLButtonElement) element(id).scrollIntoView({ block: "nearest" });
  }
}

function withdrawReport() {
  state.nChanges += 1;
  state.draft = null;
  element("report-step").hidden = true;
}

/** @returns {Site | undefined} */
function chosenSite() {
  return STUDY.sites.find((site) => site.name === field("site").value);
}

function chosenHeader() {
  const line = Number(field("header-line").value);
  const header = state.rows.find((row) => row.line === line);
  if (!header) throw new Refusal(`Row ${line} is empty. Give the number of the row that has the columns' names.`);
  return header;
}

/**
 * Return the person's answers, and ask the further questions that those raise. One that is not asked has no answer.
 * @returns {Choices}
 */
function currentChoices() {
  const header = chosenHeader();
  /** @type {Choices["columns"]} */
  const columns = {};
  for (const { role } of STUDY.columns) if (field(role).value) columns[role] = Number(field(role).value);
  const body = state.rows.filter((row) => row.line > header.line);
  if (!state.isMarkChosen) {
    const indices = Object.values(columns).filter((index) => index !== columns.name);
    field("decimal-mark").value = suggestDecimalMark(indices.flatMap((at) => body.map(({ cells }) => cells[at] ?? "")));
  }
  const decimalMark = field("decimal-mark").value;
  /** @type {(id: string, isAsked: boolean) => string} */
  const answer = (id, isAsked) => {
    element(`${id}-question`).hidden = !isAsked;
    return isAsked ? field(id).value : "";
  };
  const hasBareZero = body.some(({ cells }) => {
    const written = parseNumber(cells[columns.p ?? -1] ?? "", decimalMark);
    return written && isBareZero(written);
  });
  const scale = answer("scale", "effect" in columns);
  const errorScale = answer("error-scale", scale === "ratio" && "error" in columns);
  const zeros = answer("zeros", hasBareZero && STUDY.weightedBy !== "errors");
  return { header, columns, decimalMark, scale, errorScale, zeros, failed: failedLines(header, body) };
}

/** @param {() => Promise<string> | string} read */
function takeTable(read) {
  withdrawReport();
  const number = ++state.nTables;
  element("columns-step").hidden = true;
  attempt("table-error", async () => {
    const text = await read();
    if (number !== state.nTables) return;
    state.text = text;
    if (!text.trim()) throw new Refusal("There is no table yet. Open a file, or paste cells with their header.");
    const { separator, headerLine } = suggestLayout(text);
    field("separator").value = separator;
    field("header-line").value = String(headerLine);
    state.isMarkChosen = false;
    element("columns-step").hidden = false;
    offerColumns();
  });
}

/** List the header's columns for each role, with a suggestion where one name is usual for it. */
function offerColumns() {
  state.rows = splitRows(state.text, field("separator").value);
  const headings = state.rows.find((row) => row.line === Number(field("header-line").value))?.cells ?? [];
  for (const { role, isRequired, usualNames } of STUDY.columns) {
    const suggested = suggestColumn(headings, usualNames);
    const options = headings.map((heading, index) => {
      const text = `${index + 1}: ${heading || "(no name)"}${index === suggested ? " (suggested)" : ""}`;
      return new Option(text, String(index), false, index === suggested);
    });
    element(role).replaceChildren(new Option(isRequired ? "Choose…" : "None", ""), ...options);
  }
  for (const id of Object.values(FURTHER_QUESTIONS)) field(id).value = "";
  preview();
}

function preview() {
  withdrawReport();
  attempt("columns-error", () => {
    fillTable("preview", [], []);
    const choices = currentChoices();
    const rows = state.rows.filter((row) => row.line > choices.header.line).slice(0, PREVIEW_ROWS);
    showRawRows(choices.header, rows);
    checkChoices(choices);
    showResults(rows.map((row) => readResult(row, choices)), choices);
  });
}

/** Read any request, and show its names and their count against the protocol's limits. */
function takeRequest() {
  withdrawReport();
  state.request = null;
  const file = field("request").files?.[0];
  element("request-summary").hidden = true;
  element("drop-request").hidden = !file;
  attempt("request-error", async () => {
    if (!file) return;
    const request = await readRequest(await textOf(file));
    if (file !== field("request").files?.[0]) return;
    const site = chosenSite();
    if (!site) throw new Refusal("Choose your site, so that the request can be counted against its limits.");
    const { answered, nHypotheses, limits } = countAgainstLimits(site, request);
    element("request-count").textContent =
      `The request asks for ${counted(request.places.length, "hypothesis", "hypotheses")}. With any earlier answers ` +
      `from this browser, that makes ${nHypotheses} of the ${limits.hypotheses} that the protocol allows, ` +
      `in request ${answered.length} of at most ${limits.requests}.`;
    element("request-names").textContent = request.places.map((place) => STUDY.names[place]).join(", ");
    element("request-summary").hidden = false;
    state.request = request;
  });
}

async function showReport() {
  withdrawReport();
  const { request, nChanges } = state;
  const [site, choices] = [chosenSite(), currentChoices()];
  if (!site) throw new Refusal("Choose your site in step 2.");
  if (field("request").files?.length && !request) {
    throw new Refusal("The request in step 2 was refused. Open another, or remove it to make the first report.");
  }
  checkChoices(choices);
  const byName = readResults(state.rows, choices);
  const warnings = [...checkTable(byName, site, choices), ...alleleWarnings(state.rows, choices)];
  const first = await makeReport(byName, site, choices, null);
  const report = request ? await makeReport(byName, site, choices, request) : first;
  if (request) warnings.push(...recordWarnings(site, first.checksum));
  if (nChanges !== state.nChanges) return;

  state.draft = { report, site, byName, request, warnings };
  showOverview(state.draft);
  turnTo(0);
  field("accept").checked = false;
  element("saved").textContent = element("save-error").textContent = "";
  element("report-step").hidden = false;
  element("report-title").focus({ preventScroll: true });
  element("report-step").scrollIntoView();
}

/** @param {number} start */
function turnTo(start) {
  if (!state.draft || start < 0 || (start > 0 && start >= state.draft.report.places.length)) return;
  state.firstRowShown = start;
  showReportRows(state.draft, start, start + ROWS_AT_ONCE);
}

function saveReport() {
  if (!state.draft) return;
  const { report, site, request, warnings } = state.draft;
  if (warnings.length && !field("accept").checked) throw new Refusal("Check the warnings, and tick the box below them.");
  if (request) recordAnswer(site, request);
  else if (STUDY.followUp) recordFirstReport(site, report.checksum);
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([report.text], { type: "application/json" }));
  link.download = `${site.name.replace(/[^\p{L}\p{N}-]+/gu, "_")}${request ? ".2" : ""}.json`;
  link.click();
  element("saved").textContent = `Your browser saves ${link.download} with its downloads. Send that file to the centre.` +
    (STUDY.followUp ? " Keep a copy, and keep this page and your table for any request." : "");
}

/** @type {(id: string, event: string, listener: () => unknown) => void} */
const on = (id, event, listener) => element(id).addEventListener(event, listener);

on("site", "change", takeRequest);
on("request", "change", takeRequest);
on("drop-request", "click", () => {
  field("request").value = "";
  element("request").focus();
  takeRequest();
});
on("file", "change", () => {
  const file = field("file").files?.[0];
  if (!file) return;
  field("pasted").value = "";
  field("file").value = ""; // Otherwise a browser ignores the same file after it was corrected.
  element("source").textContent = `The table is ${quoted(file.name)}. After you change that file, open it again.`;
  takeTable(() => textOf(file));
});
on("pasted", "input", () => {
  element("source").textContent = "The table is what you pasted.";
  takeTable(() => field("pasted").value);
});
on("separator", "change", offerColumns);
on("header-line", "input", offerColumns);
on("decimal-mark", "change", () => {
  state.isMarkChosen = true;
  preview();
});
for (const id of Object.values(FURTHER_QUESTIONS)) on(id, "change", preview);
for (const { role } of STUDY.columns) {
  on(role, "change", () => {
    if (role in FURTHER_QUESTIONS) field(FURTHER_QUESTIONS[role]).value = "";
    preview();
  });
}
on("confirm", "click", () => attempt("columns-error", showReport));
on("previous", "click", () => turnTo(state.firstRowShown - ROWS_AT_ONCE));
on("next", "click", () => turnTo(state.firstRowShown + ROWS_AT_ONCE));
on("save", "click", () => attempt("save-error", saveReport));
on("print", "click", () => print());
addEventListener("beforeprint", () => state.draft && showReportRows(state.draft, 0, Infinity));
addEventListener("afterprint", () => turnTo(state.firstRowShown));
element("unsupported").hidden = Boolean(crypto.subtle);
