import type { Kind } from './kinds.ts';

export type Support =
  | { readonly status: 'works' }
  /** Accepted, so that a PgBouncer file loads, with a notice that gives the reason. */
  | { readonly status: 'no meaning'; readonly reason: string }
  | {
      readonly status: 'not built';
      /** Going on without it would weaken security, so it stops the start. Any other gives a notice. */
      readonly security?: true;
      /** Where only some values are not built. */
      readonly only?: { readonly values: RegExp; readonly label: string };
    };

/** One row of the settings table. */
export interface Setting<T> {
  readonly kind: Kind<T>;
  /** As a file would give it. `null` reads as empty, and shows as NULL. */
  readonly default: string | null;
  readonly meaning: string;
  /** A reload or a console SET cannot change it. */
  readonly restart: boolean;
  readonly support: Support;
}

type Traits = Partial<Pick<Setting<unknown>, 'restart' | 'support'>>;

export const RESTART: Traits = { restart: true };
export const NOT_BUILT: Traits = { support: { status: 'not built' } };

export function noMeaning(reason: string): Traits {
  return { support: { status: 'no meaning', reason } };
}

export function setting<T>(kind: Kind<T>, fallback: string | null, meaning: string, ...traits: Traits[]): Setting<T> {
  return Object.assign({ kind, default: fallback, meaning, restart: false, support: { status: 'works' } }, ...traits);
}
