export interface Message {
  type: string;
  body: Buffer;
}

/** The type letters in order, such as 'TDCZ'. */
export const typesOf = (messages: Message[]) => messages.map(({ type }) => type).join('');

const bodiesOf = (messages: Message[], wanted: string) =>
  messages.filter(({ type }) => type === wanted).map(({ body }) => body);

/** The cells of one DataRow, as bytes. */
export function cellsOf(body: Buffer): (Buffer | null)[] {
  let at = 2;
  return Array.from({ length: body.readUInt16BE(0) }, () => {
    const length = body.readInt32BE(at);
    at += 4 + Math.max(length, 0);
    return length < 0 ? null : body.subarray(at - length, at);
  });
}

/** Every DataRow, as text. */
export const rowsOf = (messages: Message[]) =>
  bodiesOf(messages, 'D').map((body) => cellsOf(body).map((cell) => cell?.toString() ?? null));

/** The column names in the first RowDescription. */
export function columnsOf(messages: Message[]): string[] {
  const [body = Buffer.alloc(2)] = bodiesOf(messages, 'T');
  let at = 2;
  return Array.from({ length: body.readUInt16BE(0) }, () => {
    const end = body.indexOf(0, at);
    const name = body.toString('utf8', at, end);
    at = end + 19;
    return name;
  });
}

export const tagsOf = (messages: Message[]) => bodiesOf(messages, 'C').map((body) => body.toString().slice(0, -1));

/** The last value reported for each parameter. */
export const parametersOf = (messages: Message[]): Record<string, string> =>
  Object.fromEntries(bodiesOf(messages, 'S').map((body) => body.toString().split('\0')));

/** The transaction status in the last ReadyForQuery: 'I', 'T' or 'E'. */
export const statusOf = (messages: Message[]) => bodiesOf(messages, 'Z').at(-1)?.toString();

function reportOf(body: Buffer) {
  const fields = body.toString().split('\0');
  const field = (letter: string) => fields.find((text) => text.startsWith(letter))?.slice(1);
  return {
    severity: field('S'),
    code: field('C'),
    message: field('M'),
    detail: field('D'),
    hint: field('H'),
    position: field('P'),
  };
}

export const errorsOf = (messages: Message[]) => bodiesOf(messages, 'E').map(reportOf);
export const errorOf = (messages: Message[]) => errorsOf(messages).at(0);
export const noticesOf = (messages: Message[]) => bodiesOf(messages, 'N').map(reportOf);

/** Throws the first ErrorResponse, as an Error with its `code`, `severity` and other fields. */
export function throwIfError(messages: Message[]) {
  const report = errorOf(messages);
  if (report) throw Object.assign(new Error(report.message), report);
  return messages;
}
