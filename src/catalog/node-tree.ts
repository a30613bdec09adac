/** Reads the text of a pg_node_tree: the form in which PostgreSQL stores views, rules, policies and defaults. */

export interface TreeNode {
  readonly type: string;
  readonly fields: Readonly<Record<string, Tree>>;
  /** The bytes of a constant. */
  readonly datum: readonly number[];
}

export type Tree = TreeNode | Tree[] | string;

const TOKEN = /[(){}]|(?:[^ \n\t(){}\\]|\\[\s\S])+/g;

/** Throws if the text is cut short or too deep. */
export function parseNodeTree(text: string): Tree {
  const tokens: string[] = text.match(TOKEN) ?? [];
  let at = 0;

  function peek(): string {
    const token = tokens[at];
    if (token === undefined) throw new Error('a stored expression ends too soon');
    return token;
  }

  function take(): string {
    const token = peek();
    at++;
    return token;
  }

  function value(): Tree {
    const token = take();
    if (token === '{') return node();
    if (token !== '(') return token;
    const items: Tree[] = [];
    while (peek() !== ')') items.push(value());
    at++;
    return items;
  }

  function node(): TreeNode {
    const type = take();
    const fields: Record<string, Tree> = {};
    const datum: number[] = [];
    while (peek() !== '}') {
      // A name can start with a colon too, so what follows a label is a value whatever it looks like.
      if (peek().startsWith(':')) fields[take().slice(1)] = value();
      else {
        const extra = value();
        if (extra !== '[' && extra !== ']') datum.push(Number(extra));
      }
    }
    at++;
    return { type, fields, datum };
  }

  return value();
}

export function isNode(tree: Tree | undefined): tree is TreeNode {
  return typeof tree === 'object' && !Array.isArray(tree);
}

export function nodesOf(tree: Tree | undefined): TreeNode[] {
  return Array.isArray(tree) ? tree.filter(isNode) : [];
}
