import { Catalog } from '../catalog/catalog.ts';
import { Effect } from '../catalog/effects.ts';
import { ANY_WRITE, Ledger, type Write } from '../catalog/ledger.ts';
import type { ListenHub } from '../session/listen-hub.ts';
import type { Store } from '../session/service.ts';

const OUTSIDE_DDL: Write = { ...ANY_WRITE, flags: ANY_WRITE.flags | Effect.Defines };

/** Shared by every database entry that leads to the same real database. */
export class SharedStore implements Store {
  readonly ledger: Ledger = new Ledger();
  readonly catalog: Catalog = new Catalog({ onOutsideChange: (): void => this.ledger.record(OUTSIDE_DDL) });
  readonly hubs: Map<string, ListenHub> = new Map();
  watched = false;
  readsSequencesLate = false;

  tick(now: number): void {
    this.catalog.tick(now);
  }
}
