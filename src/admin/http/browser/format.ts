export const NOTHING = '–';

export function whole(value: number): string {
  return Math.round(value).toLocaleString('en-US');
}

export function compact(value: number): string {
  return value.toLocaleString('en-US', { notation: 'compact', maximumSignificantDigits: 3 });
}

/** A rate below ten keeps a decimal, so that rare events do not show as none. */
export function rate(value: number): string {
  return value < 10 ? `${Number(value.toFixed(1))}` : whole(value);
}

export function percent(share: number): string {
  return `${Math.round(share * 100)}%`;
}

export function duration(ms: number): string {
  const digits = (value: number): number => Number(value.toPrecision(value < 10 ? 2 : 3));
  if (ms === 0) return '0 ms';
  if (ms < 1) return `${Math.round(ms * 1000)} µs`;
  if (ms < 1000) return `${digits(ms)} ms`;
  if (ms < 120_000) return `${digits(ms / 1000)} s`;
  if (ms < 7_200_000) return `${Math.round(ms / 60_000)} min`;
  return ms < 172_800_000 ? `${Math.round(ms / 3_600_000)} h` : `${Math.round(ms / 86_400_000)} days`;
}

export function size(bytes: number): string {
  return bytes < 2 ** 20 ? `${Math.round(bytes / 1024)} kB` : `${whole(bytes / 2 ** 20)} MB`;
}

/** `seconds` are since the Unix epoch. */
export function clock(seconds: number): string {
  return new Date(seconds * 1000).toTimeString().slice(0, 8);
}
