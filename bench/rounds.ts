/** Interleaved rounds of any measurement. */
import type { Protocol, Target } from './scenarios.ts';
import { obstacle } from './targets.ts';

export interface Series<Run> {
  readonly name: string;
  /** One for each round. */
  readonly runs: Run[];
  /** Why there are no figures. */
  problem: string | undefined;
}

const FAILED = 'failed';

/** Each round starts with a different target. One that fails is left out from then on, and the others go on. */
export async function interleave<Run>(
  targets: readonly Target[],
  protocol: Protocol,
  rounds: number,
  run: (target: Target) => Promise<Run>,
): Promise<Series<Run>[]> {
  const entrants = targets.map((target): [Target, Series<Run>] => [
    target,
    { name: target.name, runs: [], problem: obstacle(target, protocol) },
  ]);
  for (let round = 0; round < rounds; round++) {
    const first = round % entrants.length;
    for (const [target, series] of [...entrants.slice(first), ...entrants.slice(0, first)]) {
      if (series.problem) continue;
      try {
        series.runs.push(await run(target));
      } catch (error) {
        console.error(`${target.name}: ${(error as Error).message.slice(0, 1000)}`);
        series.problem = FAILED;
      }
    }
  }
  return entrants.map(([, series]) => series);
}

export const allRan = (all: readonly { problem?: string | undefined }[]): boolean =>
  all.every(({ problem }) => problem !== FAILED);

/** Interpolates between the two nearest values. NaN if there are none. */
export function quantile(values: readonly number[], share: number): number {
  const sorted = Float64Array.from(values).sort();
  const place = share * (sorted.length - 1);
  const [below = NaN, above = NaN] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
  return below + (above - below) * (place % 1);
}

export const medianOf = <Run>(runs: readonly Run[], figure: (run: Run, round: number) => number): number =>
  quantile(runs.map(figure), 0.5);
