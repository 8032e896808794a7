import type { VNode } from 'preact';
import { useEffect, useMemo, useState } from 'preact/hooks';
import type { TailMessage } from '../replies';
import { Badge, Card, Code, Empty, Heading, Search } from './parts';
import { link, type Place } from './place';
import { useTail } from './tail-stream';
import { clock, fullTime } from './words';

export function Tail({ place }: { place: Place }): VNode {
  const glob = place.query.glob || '*';
  const [isPaused, setPaused] = useState(false);
  useEffect(() => setPaused(false), [glob]);
  const { entries, isCut, isListening, error, clear } = useTail(glob, !isPaused);
  return (
    <>
      <Heading title="Live tail">
        <Badge>{isPaused ? 'paused' : isListening ? 'listening' : 'connecting'}</Badge>
        <button onClick={() => setPaused(!isPaused)}>{isPaused ? 'Resume' : 'Pause'}</button>
        <button onClick={clear}>Clear</button>
      </Heading>
      <div class="filters wide">
        <Search place={place} field="glob" label="Topics, such as orders.*" button="Follow" trims />
      </div>
      <Card>
        {error && <p class="stale">{error} Trying again.</p>}
        {entries.length === 0 ? (
          <Empty title={isPaused ? 'Paused' : isListening ? 'Waiting for messages' : 'Not listening yet'}>
            What is published on <code>{glob}</code> appears here. <code>*</code> is any run of characters, and{' '}
            <code>?</code> is one.
          </Empty>
        ) : (
          <ol class="tail" aria-label="Messages, newest first">
            {entries.map((entry) => (
              <li key={entry.id}>
                {'note' in entry ? <p class="note">{entry.note}</p> : <Message message={entry.message} />}
              </li>
            ))}
          </ol>
        )}
        {isCut && <p class="note cut">Only the newest {entries.length} lines are kept.</p>}
      </Card>
    </>
  );
}

function Message({ message }: { message: TailMessage }): VNode {
  const { at, topic, payload, sentBy, schedule } = message;
  const [isOpen, setOpen] = useState(false);
  // All rows are rendered with each new message, and only this keeps that cheap.
  return useMemo(
    () => (
      <details onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
        <summary>
          <span class="muted mono">{clock(at)}</span>
          <strong class="line">{topic}</strong>
          <span class="muted mono line">{payload.text.slice(0, 300).replace(/\n */g, ' ')}</span>
        </summary>
        {isOpen && (
          <>
            <p class="note">
              Published on <bdi>{topic}</bdi>, {fullTime(at)}
              {sentBy && <>, by {sentBy}</>}
              {schedule && (
                <>
                  , for the schedule <a href={link('schedule', { key: schedule })}>{schedule}</a>
                </>
              )}
            </p>
            <Code {...payload} />
          </>
        )}
      </details>
    ),
    [isOpen],
  );
}
