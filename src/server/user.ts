import { Quota } from '../pool/quota.ts';

/** The limits on one user name, over all databases. */
export class User {
  /** Its backends, as a pool's user. */
  readonly quota: Quota = new Quota();
  /** Its clients, as a login user. */
  clients = 0;

  constructor(readonly name: string) {}
}
