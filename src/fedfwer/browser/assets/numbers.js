// Reading a plain number, and the one special function that a report needs: the logarithm of a ratio.
"use strict";
/* exported MAYBE_THOUSANDS, parseNumber, isNumber, logarithm */

/**
 * A number as it was written: `digits` times 10 to the power `exponent - places`.
 * @typedef {object} Written
 * @property {number} value
 * @property {number} half Half a unit of the last place, which is how far rounding may have moved it.
 * @property {string} digits Without leading zeros, so that a zero has none.
 * @property {number} places
 * @property {number | null} exponent
 */

const PLAIN_NUMBER = /^([-+−]?)(?=[.,]?\d)(\d*)(?:([.,])(\d*))?(?:e([-+]?\d+))?$/i;

/** In 1,020 or 1.020 the mark may be a decimal one, or may group thousands. */
const MAYBE_THOUSANDS = /^[-+−]?[1-9]\d{0,2}[.,]\d{3}$/;

/**
 * Return the number in a cell, or null unless it is a plain one with this decimal mark.
 * @param {string} cell
 * @param {string} decimalMark
 * @returns {Written | null}
 */
function parseNumber(cell, decimalMark) {
  const match = PLAIN_NUMBER.exec(cell);
  if (!match) return null;
  const [, sign, whole, mark = decimalMark, fraction = "", power] = match;
  const exponent = power === undefined ? null : Number(power);
  const value = Number(`${sign.replace("−", "-")}0${whole}.${fraction}e${power ?? 0}`);
  if (mark !== decimalMark || !Number.isFinite(value)) return null;
  const half = 5 * 10 ** ((exponent ?? 0) - fraction.length - 1);
  return { value, half, digits: (whole + fraction).replace(/^0+/, ""), places: fraction.length, exponent };
}

/** @param {string} cell */
function isNumber(cell) {
  return PLAIN_NUMBER.test(cell);
}

/** The logarithm is worked out in whole numbers, with so many bits after the binary point. */
const BITS = 160n;

/**
 * Return the logarithm of a fraction from 1/2 to 2, as 2 (t + t³/3 + t⁵/5 + …) with t = (top - bottom) / (top + bottom).
 * @param {bigint} top
 * @param {bigint} bottom
 * @returns {bigint}
 */
function logOfFraction(top, bottom) {
  if (top < bottom) return -logOfFraction(bottom, top);
  let power = ((top - bottom) << BITS) / (top + bottom);
  const square = (power * power) >> BITS;
  let sum = 0n;
  for (let odd = 1n; power > 0n; odd += 2n) {
    sum += power / odd;
    power = (power * square) >> BITS;
  }
  return 2n * sum;
}

const LOG_OF_TWO = logOfFraction(2n, 1n);

/**
 * Return the double nearest to the natural logarithm. Math.log is often a bit off, and browsers may differ in it.
 * @param {number} number
 */
function logarithm(number) {
  if (!(number > 1e-300 && number < 1e300)) return Math.log(number);
  const twos = Math.round(Math.log2(number));
  const scale = twos < 0 ? 1 / Number(1n << BigInt(-twos)) : Number(1n << BigInt(twos));
  const mantissa = BigInt((number / scale) * Number(1n << 53n)); // Scaling by a power of 2 is exact.
  return Number(logOfFraction(mantissa, 1n << 53n) + BigInt(twos) * LOG_OF_TWO) / Number(1n << BITS);
}
