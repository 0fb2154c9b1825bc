// The checks that only a site can make, since they need its whole table. Each refuses it, or returns warnings.
// Nothing here changes a report.
"use strict";
/* exported checkTable, alleleWarnings */

const NAME_OF_RATIO = /^(a?(or|hr|rr)|irr|fc|foldchange|exp(b|beta|coef)|relativerisk|(?!log|ln).*ratios?)$/;
const NAME_OF_DIFFERENCE = /^((avg)?(log|ln).*|beta|b|coef|coefficient|diff|.*difference|slope)$/;
const NAME_OF_STATISTIC = /^[zt](score|stat|value|statistic)?$/;
const NAME_OF_ALLELE = /^((effect|eff|test|tested|coded|counted)allele|eff(ect)?all|ea|(a|al|allele)1|alt)$/;

/**
 * @param {Map<string, Result>} byName
 * @param {Site} site
 * @param {Choices} choices
 * @returns {string[]}
 */
function checkTable(byName, site, choices) {
  const all = [...byName.values()];
  const results = all.filter((result) => PLACES.has(result.name));
  if (!results.length) {
    const [ours, theirs] = [[...byName.keys()], STUDY.names].map((names) => names.slice(0, 3).map(quoted).join(", "));
    throw new Refusal(`No row has a name of the study. The table has ${ours || "no rows"}, while the study has ` +
      `${theirs}. Choose the column with those names.`);
  }
  const reported = results.filter((result) => !testedOf(result).isGap);
  if (!reported.length) throw new Refusal("Every row is a gap, so the report would be empty. Check the columns.");
  for (const result of reported) checkExact(result, site);
  const gap = STUDY.isModelAware && STUDY.names.find((name) => testedOf(byName.get(name)).isGap);
  if (gap) {
    throw new Refusal(`${quoted(gap)} has no p-value, but this study's model-aware rule allows no gaps. ` +
      "Give one for every hypothesis, or ask the planner for the null-calibrated rule.");
  }
  checkNotFiltered(reported.map((result) => testedOf(result).value));
  const misspelled = results.length < STUDY.names.length ? all.filter((result) => !PLACES.has(result.name)) : [];
  return [
    ...scaleWarnings(all, choices),
    ...fitWarnings(all, choices),
    ...rowWarnings(results, site, choices),
    ...warningOf(results.filter((result) => result.hasFailed), "the table says that the fit failed, so the row is a gap."),
    ...warningOf(misspelled, "the name is not in the study, while some of the study's are missing. Check its spelling."),
  ];
}

/**
 * Refuse a p-value that is only a bound, where a bound does not keep the guarantee.
 * @param {Result} result
 * @param {Site} site
 */
function checkExact(result, { cells }) {
  const { value, sign } = testedOf(result);
  const hidesCell = !cells || cellBySize(STUDY.isModelAware ? value : result.p, cells) > 1;
  const needsExact = STUDY.isModelAware || STUDY.encoding === "mirrored";
  if (needsExact && result.isRoundedZero && (hidesCell || STUDY.followUp)) {
    refuseRow(result, "the p-value was rounded to 0, but this study needs its size. Export more digits.");
  }
  if (STUDY.isModelAware && STUDY.encoding === "one-sided" && sign !== STUDY.side && (!sign || result.p === 1)) {
    refuseRow(result, "the result has no sign, which this study's model-aware rule needs. Export more digits.");
  }
}

/**
 * Refuse a table with many gaps whose weak results seem to be missing.
 * @param {number[]} values Those that are tested, without the gaps.
 */
function checkNotFiltered(values) {
  const size = STUDY.names.length;
  if (4 * (size - values.length) < values.length) return;
  for (const [index, { cut, z, fewest }] of STUDY.filters.entries()) {
    const nWeak = values.filter((value) => value > (STUDY.weightedBy === "errors" ? -z : cut)).length;
    const expected = values.length * (1 - cut);
    const isShortList = index === 0 && values.length <= size / 5 && !nWeak;
    if (isShortList || (expected >= fewest && nWeak < expected / 15)) {
      throw new Refusal(`The table has gaps, and looks filtered by significance: ${nWeak} of ${values.length} ` +
        `p-values are above ${cut}. The study's test is not valid then. Give every row; or, if the gaps do not ` +
        "depend on the results, ask the planner for a protocol with --missing available.");
    }
  }
}

/**
 * Return a warning that names the first of these rows, or none if there are none.
 * @param {Result[]} rows
 * @param {string} text
 */
function warningOf(rows, text) {
  const named = rows.slice(0, 5).map((row) => `row ${row.line} (${row.name})`).join(", ");
  const more = rows.length > 5 ? ` and ${counted(rows.length - 5, "other")}` : "";
  return rows.length ? [`In ${named}${more}: ${text}`] : [];
}

/**
 * Doubt what the person said of the effects, where their heading or their signs say otherwise.
 * @param {Result[]} results
 * @param {Choices} choices
 */
function scaleWarnings(results, { header, columns, scale }) {
  if (columns.effect === undefined) return [];
  const heading = header.cells[columns.effect];
  const names = { ratio: NAME_OF_RATIO, difference: NAME_OF_DIFFERENCE, statistic: NAME_OF_STATISTIC };
  const named = Object.entries(names).find(([, pattern]) => pattern.test(keyOf(heading)))?.[0] ?? scale;
  const warnings = [];
  if (named !== scale) {
    warnings.push(`Column ${quoted(heading)} is named like a ${named}, but you said that it is a ${scale}. ` +
      "A wrong answer gives wrong signs or effects.");
  }
  if (scale !== "ratio" && !results.some((result) => result.effect < 0)) {
    warnings.push(`No effect in column ${quoted(heading)} is negative. If these are ratios, say so: ` +
      "otherwise those below 1 get the wrong sign.");
  }
  return warnings;
}

/**
 * Warn of a column of effect alleles. A page's family never has alleles to align the effects to.
 * @param {TableRow[]} rows
 * @param {Choices} choices
 */
function alleleWarnings(rows, { header, columns }) {
  const hasAlleles = (/** @type {number} */ index) =>
    rows.some(({ cells }) => /^([ACGT]+|[ID])$/i.test(cells[index] ?? ""));
  const heading = header.cells.find((each, index) => NAME_OF_ALLELE.test(keyOf(each)) && hasAlleles(index));
  if (!heading || !("effect" in columns)) return [];
  return [`Column ${quoted(heading)} has alleles, but the study's family has none, so the effects were not aligned. ` +
    "Unless all sites code them alike, ask the planner for a protocol from a --family table with alleles."];
}

/** @param {number} p The size of z that has this two-sided p-value, to within 0.003, by Hastings's approximation. */
function zOf(p) {
  const t = Math.sqrt(-2 * Math.log(Math.min(Math.max(p, 0), 1) / 2));
  return t === Infinity ? t : Math.max(t - (2.30753 + 0.27061 * t) / (1 + 0.99229 * t + 0.04481 * t * t), 0);
}

/**
 * Return the size of a row's effect over its error: as written, and the least and the most that rounding allows.
 * @param {Result} result
 * @param {Reading} reading
 */
function statedZ({ written }, reading) {
  const [z, ...ends] = [[0, 0], [-1, -1], [-1, 1], [1, -1], [1, 1]].map(([shift, widening]) => {
    const value = (/** @type {Role} */ role) => {
      const way = role === "effect" ? shift : widening * (role === "low" ? -1 : 1);
      return (written[role]?.value ?? NaN) + way * (written[role]?.half ?? 0);
    };
    const { effect, error } = estimateOf(value, reading, Math.log);
    return effect / (shift ? error || 0 : error);
  });
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  return { z: Math.abs(z), least: Math.max(low, -high, 0), most: Math.max(high, -low) };
}

/**
 * Hold the p-values against the estimates. Refuse a reading of the columns if another clearly fits better.
 * @param {Result[]} results
 * @param {Choices} choices
 */
function fitWarnings(results, choices) {
  const rows = results.filter(({ written, effect, error }) => written.p && Number.isFinite(effect / error));
  const sample = rows.filter(({ p, isRoundedZero }) => p > TINY && !isRoundedZero).slice(0, 1000);
  /** The relative difference between the two z scores that nine rows in ten stay within. */
  const misfit = (/** @type {Reading} */ reading, impliedBy = zOf) => {
    const gaps = Float64Array.from(sample, (row) => {
      const implied = impliedBy(row.p);
      return Math.abs(statedZ(row, reading).z - implied) / (0.25 + implied);
    });
    return gaps.sort()[Math.ceil(0.9 * (gaps.length - 1))];
  };
  /** @type {[string, number][]} */
  const rivals = [
    ["the effects are differences", misfit({ scale: "difference", errorScale: "" })],
    ["the effects are ratios, with any errors of their logarithms", misfit({ scale: "ratio", errorScale: "log" })],
    ["the effects are ratios, with errors of the ratios themselves", misfit({ scale: "ratio", errorScale: "ratio" })],
  ];
  if (STUDY.encoding !== "plain" && STUDY.weightedBy !== "errors") {
    const ifOneSided = misfit(choices, (p) => zOf(2 * Math.min(p, 1 - p)));
    rivals.push(["they are one-sided, while the study needs two-sided ones", ifOneSided]);
  }
  for (const [percent, z] of "low" in choices.columns ? [[90, 1.645], [99, 2.576]] : []) {
    rivals.push([`the intervals cover ${percent}%, and not 95%`, misfit(choices, (p) => (zOf(p) * Z_95) / z)]);
  }
  const own = misfit(choices);
  const [better] = rivals.filter(([, other]) => own > Math.max(3 * other, 0.05)).sort((a, b) => a[1] - b[1]);
  const warnings = better ? [`The p-values fit the estimates far better if ${better[0]}. Check your choices.`] : [];
  if (better && sample.length >= 5) throw new Refusal(warnings[0]);

  const [contradicted, weaker] = /** @type {Result[][]} */ ([[], []]);
  for (const row of rows) {
    const { least, most } = statedZ(row, choices);
    const { value = NaN, half = 0 } = row.p > TINY ? (row.written.p ?? {}) : {};
    // Neither rounding, a likelihood ratio test nor a t test with two degrees of freedom explains more than this.
    const isTooSmall = zOf(value + half) > 1.5 * most + 0.5 || (row.p <= TINY && most < 2);
    const isTooLarge = zOf(value - half) < 0.7 * Math.min(least, 1 + Math.log(Math.max(least, 1))) - 0.3;
    const isWeaker = value > 1e-9 && least > Math.max(2.576, zOf((value - half) / 3), 1.1 * zOf(value - half));
    if (isTooSmall || isTooLarge) contradicted.push(row);
    else if (isWeaker && STUDY.weightedBy === "errors") weaker.push(row);
  }
  return [
    ...warnings,
    ...warningOf(contradicted, "the p-value contradicts the effect and its error. Check the row and the columns."),
    ...warningOf(weaker, "the p-value is much larger than the effect over its error implies, as in a small sample. " +
      "The study trusts that ratio, and may reject too much. Tell the planner."),
  ];
}

/**
 * Return whether the larger p-values are equal far more often than their rounding explains.
 * @param {Result[]} results
 */
function looksDiscrete(results) {
  const larger = results.filter(({ p }) => p > 0.01).slice(0, 10_000);
  const places = Math.min(3, Math.max(...larger.map(({ written }) => written.p?.places ?? 0)));
  /** @type {Map<number, number>} */
  const seen = new Map();
  let nTies = 0;
  for (const { p } of larger) {
    nTies += seen.get(p) ?? 0;
    seen.set(p, (seen.get(p) ?? 0) + 1);
  }
  return larger.length >= 8 && nTies > 1 + (5 * 10 ** -places * larger.length * (larger.length - 1)) / 2;
}

/**
 * Warn of rows that lose their evidence, or whose rounding could change the report or a decision.
 * @param {Result[]} results
 * @param {Site} site
 * @param {Choices} choices
 */
function rowWarnings(results, { cells }, choices) {
  /** @type {(test: (result: Result) => unknown, text: string) => string[]} */
  const where = (test, text) => warningOf(results.filter(test), text);
  const isOutside = (/** @type {Result} */ { written: { effect, low, high } }) =>
    effect && low && high && Math.max(low.value - effect.value, effect.value - high.value) > effect.half + low.half;
  const warnings = where(isOutside, "the effect lies outside its interval. Check the row and the columns.");
  if (STUDY.weightedBy === "errors") {
    const isCoarse = (/** @type {Result} */ row) => {
      const { z, least } = statedZ(row, choices);
      return z > 2 && least < 0.98 * z;
    };
    return warnings.concat(
      where((row) => testedOf(row).isGap && (row.written.effect || row.error),
        "there is no effect, or no standard error that can weight it, so the row is a gap."),
      where(isCoarse, "the estimate has so few digits that rounding could change a decision. Export more digits."),
    );
  }
  const isCoarse = (/** @type {Result} */ row) => {
    if (!(row.p > TINY) || row.isRoundedZero) return false;
    const half = row.written.p?.half ?? 0;
    if ((!cells || STUDY.followUp) && row.p <= 0.1 && half > 0.01 * row.p) return true;
    const [own, larger] = [row, { ...row, p: row.p + 0.999 * half }].map((each) => testedOf(each).value);
    return cells && row.p < 0.5 && cellBySize(larger, cells) > cellBySize(own, cells);
  };
  warnings.push(
    ...where((row) => row.isRoundedZero, "a p-value that was rounded to 0 is read as the largest that rounds so."),
    ...where(isCoarse, "the p-value has so few digits that rounding could change a decision. Export more digits."),
  );
  if (STUDY.encoding !== "plain") {
    warnings.push(
      ...where(({ p, effect }) => p < 1 && Number.isNaN(effect), "the p-value has no effect, so its evidence is lost."),
      ...where(({ p, effect }) => p < 0.5 && effect === 0, "the effect has no sign, so its evidence is lost. " +
        "Export more digits."),
    );
  }
  if (STUDY.needsUniformNull && looksDiscrete(results)) {
    warnings.push("Many p-values are equal, as from an exact test. The study's guarantee does not hold for such " +
      "tests. Tell the planner, who can make a protocol with --discrete.");
  }
  return warnings;
}
