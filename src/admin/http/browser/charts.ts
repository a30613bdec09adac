/** The four live charts. Their history is the page's own, and starts when it is opened. */
import type UPlot from 'uplot';
import { byId, colourOf, type Element, element, onResize, onSchemeChange, type Tone } from './dom.ts';
import { clock, compact, duration, NOTHING, percent, rate, whole } from './format.ts';
import type { Point } from './rates.ts';

declare const uPlot: typeof UPlot;

interface Line {
  readonly name: keyof Point;
  readonly label: string;
  readonly tone: Tone;
}

interface Plan {
  readonly id: string;
  /** The first is the card's large figure. */
  readonly lines: readonly [Line, ...Line[]];
  /** The axis reaches at least this far. */
  readonly least: number;
  show(value: number): string;
  tick(value: number): string;
}

const PLANS: readonly Plan[] = [
  {
    id: 'throughput',
    lines: [
      { name: 'queries', label: 'queries/s', tone: 'blue' },
      { name: 'transactions', label: 'transactions/s', tone: 'violet' },
    ],
    least: 10,
    show: rate,
    tick: compact,
  },
  {
    id: 'latency',
    lines: [
      { name: 'p99', label: 'p99', tone: 'violet' },
      { name: 'median', label: 'median', tone: 'blue' },
    ],
    least: 1,
    show: duration,
    tick: duration,
  },
  {
    id: 'waiting',
    lines: [
      { name: 'waiting', label: 'in line', tone: 'amber' },
      { name: 'busy', label: 'busy backends', tone: 'blue' },
    ],
    least: 10,
    show: whole,
    tick: compact,
  },
  {
    id: 'hits',
    lines: [{ name: 'hitRatio', label: 'of cacheable reads', tone: 'green' }],
    least: 1,
    show: percent,
    tick: percent,
  },
];

const SHORTEST_SPAN_S = 30;
const LONGEST_SPAN_S = 300;

export class Charts {
  private readonly history: { readonly at: number; readonly point: Point | undefined }[] = [];
  private readonly plots: ReadonlyMap<Plan, UPlot> = new Map(
    PLANS.map((plan): [Plan, UPlot] => [plan, this.mount(plan)]),
  );

  /** `at` is in seconds since the Unix epoch. Without a point, the lines break. */
  add(at: number, point: Point | undefined): void {
    const { history } = this;
    if (at <= (history.at(-1)?.at ?? 0)) history.length = 0;
    history.push({ at, point });
    while ((history[0]?.at ?? at) < at - LONGEST_SPAN_S) history.shift();
    for (const [plan, plot] of this.plots) {
      const lines = plan.lines.map(({ name }): (number | null)[] => history.map(({ point }) => point?.[name] ?? null));
      plot.setData([history.map(({ at }): number => at), ...lines]);
      this.caption(plan, plot.cursor.idx);
    }
  }

  private mount(plan: Plan): UPlot {
    const holder = byId(`${plan.id}-plot`);
    const hooks = { setCursor: [({ cursor }: UPlot): void => this.caption(plan, cursor.idx)] };
    const plot = new uPlot({ ...optionsOf(plan), ...sizeOf(holder), hooks }, [[], ...plan.lines.map(() => [])], holder);
    onResize(holder, (): void => plot.setSize(sizeOf(holder)));
    onSchemeChange((): void => plot.redraw(false));
    return plot;
  }

  /** The figures under the pointer, or else the latest. */
  private caption({ id, lines: [main, ...others], show }: Plan, pointedAt: number | null | undefined): void {
    const { point } = this.history.at(pointedAt ?? -1) ?? {};
    const figure = ({ name }: Line): string => {
      const value = point?.[name] ?? null;
      return value === null ? NOTHING : show(value);
    };
    byId(`${id}-value`).textContent = figure(main);
    byId(`${id}-unit`).textContent = main.label;
    if (others.length === 0) return;
    byId(`${id}-legend`).replaceChildren(
      ...others.map(
        (line): Element => element('span', `key ${line.tone}`, element('b', '', figure(line)), ` ${line.label}`),
      ),
    );
  }
}

function sizeOf({ clientWidth: width, clientHeight: height }: Element): { width: number; height: number } {
  return { width, height };
}

/** Colours are functions, so that a redraw follows the colour scheme. */
function optionsOf({ lines, least, tick }: Plan): Omit<UPlot.Options, 'width' | 'height'> {
  const axis: UPlot.Axis = {
    stroke: (): string => colourOf('muted'),
    font: '11px system-ui, "Liberation Sans", sans-serif',
    ticks: { show: false },
  };
  const series = lines.map(
    ({ tone }, at): UPlot.Series => ({
      stroke: (): string => colourOf(tone),
      fill: at === 0 ? (): string => `${colourOf(tone)}1f` : undefined,
      width: at === 0 ? 2 : 1.25,
      points: { show: false },
    }),
  );
  return {
    series: [{}, ...series],
    padding: [8, 8, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false }, sync: { key: 'time' } },
    scales: {
      x: { range: (_, first, last): UPlot.Range.MinMax => [Math.min(first, last - SHORTEST_SPAN_S), last] },
      y: { range: (_, _lowest, highest): UPlot.Range.MinMax => [0, highest > least ? highest * 1.15 : least] },
    },
    axes: [
      { ...axis, size: 24, space: 70, grid: { show: false }, values: (_, ticks): string[] => ticks.map(clock) },
      {
        ...axis,
        size: 52,
        space: 28,
        grid: { stroke: (): string => colourOf('grid'), width: 1 },
        values: (_, ticks): string[] => ticks.map(tick),
      },
    ],
  };
}
