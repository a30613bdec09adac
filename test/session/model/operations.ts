/** What the model's clients may send. Nothing here waits for a lock, and every reply is the same in both databases. */
import { msg } from '../../harness/index.ts';
import type { Random } from './random.ts';

export const SCHEMA = `
  CREATE ROLE reader;
  CREATE SCHEMA s1;
  CREATE TABLE t (id int PRIMARY KEY, v text);
  CREATE TABLE s1.t (id int PRIMARY KEY, v text);
  INSERT INTO t SELECT id, '' FROM generate_series(0, 9) id;
  INSERT INTO s1.t SELECT id, 's1' FROM generate_series(0, 9) id;
  CREATE TABLE audited (v text);
  CREATE SEQUENCE counter;
  CREATE FUNCTION set_tenant(text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.tenant', $1, false) $$;
  CREATE FUNCTION run(text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE $1; END $$;
  CREATE FUNCTION on_audit() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN PERFORM set_config('app.tenant', NEW.v, false); RETURN NULL; END $$;
  CREATE TRIGGER on_audit BEFORE INSERT ON audited FOR EACH ROW EXECUTE FUNCTION on_audit();
  CREATE PROCEDURE set_timeout() LANGUAGE plpgsql AS $$ BEGIN SET lock_timeout = '44s'; END $$;
  GRANT USAGE ON SCHEMA s1 TO reader;
  GRANT SELECT ON t, s1.t TO reader`;

export const RESET_DATA = "UPDATE public.t SET v = ''; UPDATE s1.t SET v = 's1'; SELECT setval('counter', 1)";

export const STARTUPS: Record<string, string>[] = [
  {},
  { application_name: 'model' },
  { options: '-c work_mem=7MB -c app.tenant=first', TimeZone: 'Asia/Tokyo' },
  { options: '-c search_path=s1,public', DateStyle: 'German' },
];

const SETTINGS: Record<string, string[]> = {
  work_mem: ['5MB', '6MB', 'lots'],
  search_path: ['public', 's1'],
  timezone: ['UTC', 'America/Lima'],
  datestyle: ['ISO', 'SQL, DMY'],
  application_name: ['one', 'two'],
  client_encoding: ['UTF8', 'LATIN1'],
  standard_conforming_strings: ['on', 'off'],
  default_transaction_isolation: ['read committed', 'repeatable read'],
  default_transaction_read_only: ['off', 'off', 'on'],
  'app.tenant': ['red', 'blue'],
};

const LISTED = [...Object.keys(SETTINGS), 'lock_timeout', 'transaction_isolation'];
export const OBSERVE = `SELECT current_user, session_user, ${LISTED.map((name) => `coalesce(current_setting('${name}', true), '')`)}`;

const NAMES = ['', 'p', 'q', 'u'];
/** These get a name that SQL never uses: PostgreSQL itself may end a session that runs one through EXECUTE. */
const NOT_FOR_EXECUTE =
  /^(BEGIN|COMMIT|ROLLBACK|SAVEPOINT|RELEASE|PREPARE|EXECUTE|DEALLOCATE|DISCARD|RESET|SET .* DEFAULT)/;

/** Frees whatever could pin a client. */
export const UNPIN = 'CLOSE ALL; DISCARD TEMP; SELECT pg_advisory_unlock_all()';
export const MAY_PIN = /advisory_lock|TEMP TABLE|WITH HOLD|nextval/;

/** Messages for one write, and how many ReadyForQuery they yield. */
export interface Request {
  text: string;
  bytes: Buffer;
  groups: number;
}

type Piece = [text: string, bytes: Buffer];

export const simple = (sql: string): Request => ({ text: `Query(${sql})`, bytes: msg.query(sql), groups: 1 });

/** Makes one client's requests. Each seed dwells on a few topics, so that their operations meet often. */
export class Operations {
  private readonly topics: (() => string)[];

  constructor(
    private readonly random: Random,
    private readonly row: number,
  ) {
    const all = [this.setting, this.indirectSetting, this.statement, this.pin, this.channel, this.data];
    this.topics = [...random.some(3, () => random.pick(all)), this.transaction, this.observation];
  }

  /**
   * Stays clear of two differences from a direct connection: a statement that has to be parsed again cannot be described
   * in a failed transaction, and parsing it, or restoring a startup setting, fixes the transaction's isolation level.
   */
  next(status: string | undefined): Request {
    const { random } = this;
    if (status === 'I' && random.oneIn(15)) return simple('BEGIN ISOLATION LEVEL REPEATABLE READ');
    const groups = random.some(random.oneIn(3) ? 3 : 1, () => this.group());
    if (status !== 'E' && groups[0]?.at(-1)?.[0] === 'Sync' && random.oneIn(4)) {
      // Not `u`: PostgreSQL describes an EXECUTE by what its name once stood for, and pgweir by what it does now.
      const name = random.pick(['', 'p', 'q', 'q']);
      groups[0].unshift([`Describe:${name}`, msg.describe('S', name)]);
    }
    return {
      text: groups.map((group) => group.map(([text]) => text).join(' ')).join(' | '),
      bytes: Buffer.concat(groups.flat().map(([, bytes]) => bytes)),
      groups: groups.length,
    };
  }

  private group(): Piece[] {
    const { random } = this;
    if (random.oneIn(2)) return [...random.some(3, () => this.extended()), ['Sync', msg.sync()]];
    const { text, bytes } = simple(random.some(random.oneIn(3) ? 3 : 1, () => this.sql()).join('; '));
    return [[text, bytes]];
  }

  private extended(): Piece {
    const { random } = this;
    const sql = this.sql();
    // It refuses to run after another statement of its group, and pgweir's own count among those.
    if (sql === 'DISCARD ALL') return this.extended();
    const name = random.pick(NAMES);
    const parsed = name !== '' && NOT_FOR_EXECUTE.test(sql) ? 'u' : name;
    const use = (statement: string) => [msg.bind({ statement }), msg.describe('P'), msg.execute()];
    const [text, ...messages] = random.pick<[string, ...Buffer[]]>([
      [`Run(${sql})`, msg.run(sql)],
      [`Run(${sql})`, msg.run(sql)],
      [`Parse:${parsed}(${sql})`, msg.parse(sql, parsed), msg.describe('S', parsed)],
      [`Replace+Use:${parsed}(${sql})`, msg.close('S', parsed), msg.parse(sql, parsed), ...use(parsed)],
      [`Use:${name}`, ...use(name)],
      [`Use:${name}`, ...use(name)],
      [`Close:${name}`, msg.close('S', name)],
      ['Run(set_config, bound)', msg.run('SELECT set_config($1, $2, false)', ['app.tenant', `bound${this.row}`])],
    ]);
    return [text, Buffer.concat(messages)];
  }

  private sql() {
    if (this.random.oneIn(25)) return this.random.pick(['SELECT 1 / 0', 'SELECT * FROM missing', 'SELEC 1']);
    return this.random.pick(this.topics)();
  }

  private readonly transaction = () =>
    this.random.pick([
      ...['BEGIN', 'BEGIN', 'BEGIN', 'COMMIT', 'COMMIT', 'COMMIT AND CHAIN'],
      ...['ROLLBACK', 'SAVEPOINT s', 'SAVEPOINT s', 'ROLLBACK TO s', 'RELEASE s'],
    ]);

  private readonly observation = () =>
    this.random.pick([
      OBSERVE,
      OBSERVE,
      'SELECT v FROM t ORDER BY id',
      "SELECT timestamptz '2020-01-02 03:04', chr(233)",
      'SHOW work_mem',
    ]);

  private readonly setting = () => {
    const { random } = this;
    const [name, values] = random.pick(Object.entries(SETTINGS));
    const value = random.pick(values);
    return random.pick([
      `SET ${name} = '${value}'`,
      `SET ${name} = '${value}'`,
      `SET LOCAL ${name} = '${value}'`,
      `SELECT set_config('${name}', '${value}', ${random.oneIn(3)})`,
      `RESET ${name}`,
      random.pick(['RESET ALL', 'DISCARD ALL', `SET ${name} TO DEFAULT`]),
      random.pick(['SET ROLE reader', 'RESET ROLE', 'SET SESSION AUTHORIZATION reader', 'RESET SESSION AUTHORIZATION']),
    ]);
  };

  private readonly indirectSetting = () => {
    const value = this.random.below(5) + 1;
    return this.random.pick([
      `SELECT public.set_tenant('f${value}')`,
      `INSERT INTO public.audited VALUES ('t${value}')`,
      `DO $$ BEGIN SET work_mem = '1${value}MB'; END $$`,
      `SELECT public.run('SET work_mem = ''2${value}MB''')`,
      'CALL public.set_timeout()',
    ]);
  };

  private readonly statement = () => {
    const name = this.random.pick(['p', 'q']);
    return this.random.pick([
      `PREPARE ${name} AS SELECT ${this.random.below(3)}`,
      `PREPARE ${name} AS ${this.observation().replace(/^SHOW.*/, "SELECT public.set_tenant('prepared')")}`,
      `EXECUTE ${name}`,
      `EXECUTE ${name}`,
      `DEALLOCATE ${name}`,
      this.random.pick(['DEALLOCATE ALL', 'DISCARD ALL', 'DISCARD PLANS']),
    ]);
  };

  private readonly pin = () => {
    const key = this.random.below(2);
    return this.random.pick([
      `SELECT pg_try_advisory_lock(${key})`,
      `SELECT pg_advisory_unlock(${key})`,
      `CREATE TEMP TABLE scratch AS SELECT ${this.row} AS n`,
      'SELECT n + 0 FROM scratch',
      'DROP TABLE scratch',
      'DECLARE c CURSOR WITH HOLD FOR SELECT generate_series(1, 5)',
      'FETCH c',
      'CLOSE c',
      "SELECT nextval('public.counter'), currval('public.counter')",
    ]);
  };

  private readonly channel = () => {
    const channel = this.random.pick(['news', 'sport']);
    return this.random.pick([
      `LISTEN ${channel}`,
      `LISTEN ${channel}`,
      `UNLISTEN ${this.random.pick([channel, '*'])}`,
      `NOTIFY ${channel}, '${this.random.below(1000)}'`,
      `SELECT pg_notify('${channel}', '${this.random.below(1000)}')`,
      'SELECT pg_listening_channels() ORDER BY 1',
    ]);
  };

  private readonly data = () => `UPDATE t SET v = '${this.random.below(1000)}' WHERE id = ${this.row}`;
}
