import type { Shape } from '../sql/shape.ts';
import { type Effects, unknownEffects } from './effects.ts';
import { type NameContext, nameContext } from './name-context.ts';

export { type NameContext, nameContext };
export type CatalogQuery = (sql: string) => Promise<(string | null)[][]>;

export interface CatalogOptions {
  readonly onOutsideChange?: () => void;
}

export class Catalog {
  epoch = 0;
  constructor(readonly options: CatalogOptions = {}) {}
  nameContext(role: string, searchPath: string): NameContext {
    return nameContext(role, searchPath);
  }
  peek(_shape: Shape, _context: NameContext | undefined): Effects | undefined {
    return undefined;
  }
  async resolveLocally(_shape: Shape): Promise<Effects | undefined> {
    return undefined;
  }
  async resolve(_shape: Shape, _context: NameContext, _query: CatalogQuery): Promise<Effects> {
    return unknownEffects('not analysed');
  }
  invalidate(): void {
    this.epoch++;
  }
  suspect(): void {}
  tick(_now: number): void {}
  async verify(_query: CatalogQuery): Promise<void> {}
  relationName(_oid: number): string | undefined {
    return undefined;
  }
}
