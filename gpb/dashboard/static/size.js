// Reading the Size field. A value is understood or refused, and never guessed at.
const PREFIXES = { "": 1, m: 1e-3, µ: 1e-6, u: 1e-6, n: 1e-9, p: 1e-12 };
const SIZE = /^([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:e([+-]?\d+))?\s*([^\d\s.,].*)?$/i;
const LEAST_BARE = 1e-3; // a smaller number with no unit was more likely meant in the command's own

const rounded = (number) => Number(number.toPrecision(12));
export const inTheUnit = (size, { unit, scale }) => `${rounded(size / scale)}${unit === "%" ? "" : " "}${unit}`;

function scaleOf(typed, { unit, scale, base_unit }) {
  if (!typed || typed === unit) return scale;
  // The prefix keeps its case, since mHz and MHz differ.
  const prefix = typed.slice(0, -base_unit.length);
  const isOurs = base_unit && typed.toLowerCase().endsWith(base_unit.toLowerCase()) && Object.hasOwn(PREFIXES, prefix);
  return isOurs ? PREFIXES[prefix] : null;
}

// Returns { size } in the command's unit, or { problem }. `kind` is one entry of the server's `event_kinds`.
export function readSize(text, kind) {
  const plain = text.trim().replaceAll("−", "-").replaceAll("μ", "µ");
  const [, digits, exponent, typedUnit] = plain.match(SIZE) ?? [];
  if (!digits || /\p{N}/u.test(typedUnit ?? "")) return { problem: `Type one number, such as ${inTheUnit(kind.usual * kind.scale, kind)}.` };
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(digits)) return { problem: "That comma could mark thousands or decimals. Write it without one." };
  const scale = scaleOf(typedUnit, kind);
  if (!scale) return { problem: `This size cannot be in "${typedUnit}". Use ${kind.unit}.` };
  const number = Number(`${digits.replace(",", ".")}e${exponent ?? 0}`);
  if (!typedUnit && kind.scale !== 1 && number && (exponent < 0 || Math.abs(number) < LEAST_BARE)) {
    const choices = [kind.unit, kind.base_unit].filter(Boolean).map((unit) => `${plain} ${unit}`);
    return { problem: `This field is in ${kind.unit}. Add the unit that you mean: ${choices.join(" or ")}.` };
  }
  const size = rounded(number * scale);
  if (!size) return { problem: "A size of 0 would change nothing." };
  return size >= kind.least && size <= kind.most ? { size } : { problem: `The size must be ${kind.limits}.` };
}
